#include "fs/lease/mount_watch.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"

namespace lhrs {

MountWatch::MountWatch(Catalog& catalog)
    : catalog_(catalog),
      client_(catalog.client()),
      asked_(client_.runtime()),
      looked_(client_.runtime()) {}

uint64_t MountWatch::next_look() {
  asked_.notify();
  return wanted_ = begun_ + 1;
}

Task<> MountWatch::run() {
  Runtime& runtime = client_.runtime();
  for (;;) {
    std::ignore = co_await look();
    co_await runtime.sleep(kRenewEvery / 10);
    co_await asked_.until([this] { return wanted_ > looks_; }, runtime.now() + kRenewEvery * 4 / 5);
  }
}

Task<Status> MountWatch::look() {
  ++begun_;
  // An empty write. While nobody can write, silence is no sign of death.
  CO_TRY(co_await client_.write(FileId::kNames, 0, {}, {}));
  std::map<uint64_t, pb::MountLease> leases;
  CO_LET(const auto records, co_await catalog_.records_under(volume_key(Kind::kLease)));
  for (const Version& record : records)
    leases[owner_of(record.key)] = value_or_empty<pb::MountLease>(record);
  leases.erase(client_.id());
  std::map<uint64_t, std::set<InodeId>> spilled;
  for (const auto& [mount, lease] : leases) {
    const auto known = mounts_.find(mount);
    if (lease.spill_version() == (known == mounts_.end() ? 0 : known->second.lease.spill_version()))
      continue;
    CO_LET(spilled[mount], co_await read_spilled_inodes(catalog_, mount));
  }
  looks_ = begun_;
  const Time now = client_.runtime().now();
  const Duration passed = std::min(now - std::exchange(looked_at_, now), 2 * kRenewEvery);
  std::erase_if(mounts_, [&](const auto& mount) { return !leases.contains(mount.first); });
  for (auto& [mount, lease] : leases) {
    Watched& watched = mounts_[mount];
    if (auto read = spilled.extract(mount)) watched.spilled = std::move(read.mapped());
    follow_recalls(lease);
    note(watched, std::move(lease), passed);
    if ((watched.silent >= kMountTimeout || watched.lease.revoked()) && eviction_.empty() &&
        !client_.has_read_only_key()) {
      eviction_.spawn(evict(mount, watched.lease.renewals()));
    }
  }
  looked_.notify();
  co_return Ok{};
}

void MountWatch::follow_recalls(const pb::MountLease& lease) {
  Delegations& delegations = catalog_.delegations();
  for (const pb::MountLease::Recall& recall : lease.recalls()) {
    if (recall.delegation().mount() != client_.id() ||
        recall.delegation().term() != delegations.term().number() || !delegations.term().is_valid())
      continue;
    delegations.contention().note_recall(InodeId{recall.inode()});
    delegations.term().end();
  }
}

void MountWatch::note(Watched& watched, pb::MountLease lease, Duration passed) const {
  auto& history = watched.renewals_by_look;
  // A power cut can bring back an earlier list.
  if (!history.empty() && history.back().second >= lease.renewals()) {
    watched.silent += passed;
    history.back().first = looks_;
  } else {
    watched.renewed = !history.empty();
    watched.silent = {};
    watched.open = {lease.open_inodes().begin(), lease.open_inodes().end()};
    history.emplace_back(looks_, lease.renewals());
  }
  // The renewal after a look may have been made before it; the one after that cannot.
  for (; history.front().second + 2 <= lease.renewals(); history.pop_front()) {
    watched.listed_after = history.front().first;
  }
  watched.lease = std::move(lease);
}

MountWatch::Use MountWatch::use_of(InodeId id, uint64_t since_look) const {
  Use use = looks_ >= since_look ? Use::kClosed : Use::kUnknown;
  for (const auto& [mount, watched] : mounts_) {
    if (watched.listed_after < since_look) {
      use = Use::kUnknown;
    } else if (watched.open.contains(raw(id)) || watched.spilled.contains(id)) {
      return Use::kOpen;
    }
  }
  return use;
}

size_t MountWatch::doubtful() const {
  return std::ranges::count_if(mounts_, [](const auto& mount) {
    const Watched& watched = mount.second;
    return !watched.renewed || watched.lease.revoked() || watched.silent > 2 * kRenewEvery;
  });
}

Task<> MountWatch::evict(uint64_t mount, uint64_t renewals) {
  if (!co_await revoke(mount, renewals)) co_return;
  reached("dead mount cleaned up");
  spdlog::info("cleaned up after mount {:016x}, which stopped renewing its lease", mount);
}

// Its locks and orphans are given away only once no bucket will serve it again.
Task<Status> MountWatch::revoke(uint64_t mount, uint64_t renewals) {
  const auto mark_revoked = [&](Operation& operation) -> Task<Result<pb::MountLease>> {
    CO_LET(const Version version, co_await operation.get(mount_key(Kind::kLease, mount)));
    auto lease = value_or_empty<pb::MountLease>(version);
    if (lease.renewals() != renewals) co_return posix(EAGAIN);
    lease.set_revoked(true);
    operation.transaction().put(version.key, lease.SerializeAsString());
    operation.transaction().use_reserve = true;
    operation.transaction().sync = true;
    co_return lease;
  };
  CO_LET(const pb::MountLease lease, co_await catalog_.run<pb::MountLease>(mark_revoked));
  pb::Access request;
  request.set_revoke(mount);
  CO_TRY(co_await client_.broadcast(FileId::kNames, request));
  CO_TRY(co_await client_.broadcast(FileId::kBlocks, request));
  CO_LET(const Version taken, co_await catalog_.get(mount_key(Kind::kSerials, mount)));
  CO_LET(const pb::Serials serials, value_of<pb::Serials>(taken));
  CO_LET(std::set<InodeId> open, co_await read_spilled_inodes(catalog_, mount));
  for (const uint64_t id : lease.open_inodes()) open.insert(InodeId{id});
  for (const uint64_t first : serials.firsts()) {
    CO_TRY(co_await sweep(mount, make_inode_id(first, 0),
                          make_inode_id(first + kSerialsPerRange, 0), false));
  }
  std::vector<Task<Status>> sweeps;
  sweeps.reserve(open.size());
  for (const InodeId id : open) {
    sweeps.push_back(lease.read_only() ? erase_read_locks(mount, id)
                                       : sweep(mount, id, InodeId{raw(id) + 1}, true));
  }
  CO_TRY(co_await all_ok(client_.runtime(), std::move(sweeps), kBlocksAtOnce));
  co_return co_await forget_mount(catalog_, mount);
}

Task<Status> MountWatch::erase_read_locks(uint64_t mount, InodeId id) {
  return catalog_.run([key = read_locks_key(id, mount)](Operation& operation) -> Task<Status> {
    CO_LET(const Version locks, co_await operation.get(key));
    if (locks.content) operation.transaction().erase(key);
    operation.transaction().use_reserve = true;
    co_return Ok{};
  });
}

// A power cut can keep blocks and lose the inode, or the reach, that was written before them.
Task<Status> MountWatch::sweep(uint64_t mount, InodeId first, InodeId end, bool was_open) {
  std::map<InodeId, uint64_t> reaches;
  pb::Read request;
  request.set_length(0);
  request.set_durable(true);  // or a block that it has just removed could come back
  *request.mutable_range() = block_range(block_key(first, 0), block_key(end, 0));
  CO_TRY(co_await client_.scan(FileId::kBlocks, std::move(request), [&](Found& found) {
    for (const Record& record : found.records) {
      uint64_t& reach = reaches[inode_of_block(record.key)];
      reach = std::max(reach, number_of_block(record.key) + 1);
    }
    return true;
  }));
  for (const auto& [id, reach] : reaches) {
    const Status raised = co_await catalog_.run([&](Operation& operation) -> Task<Status> {
      CO_LET(pb::Inode * inode, co_await operation.inode(id));
      if (reach > 1) inode->set_reach(std::max(inode->reach(), reach));
      remove_writer(*inode, mount);
      // It may have died between its blocks and the inode.
      if (was_open) outdate_caches(*inode);
      operation.transaction().use_reserve = true;
      operation.transaction().sync = true;
      co_return Ok{};
    });
    if (raised) continue;
    if (!is_errno(raised.error(), ESTALE)) co_return raised;
    reached("blocks without an inode swept");
    pb::Inode gone;
    gone.set_reach(reach);
    CO_TRY(co_await Blocks(client_, id, gone).reap(true));
  }
  co_return Ok{};
}

}  // namespace lhrs

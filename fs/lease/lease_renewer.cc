#include "fs/lease/lease_renewer.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"

namespace lhrs {

LeaseRenewer::LeaseRenewer(FileTable& files)
    : files_(files),
      catalog_(files.catalog),
      client_(catalog_.client()),
      lacking_since_(client_.runtime().now()),
      open_list_(files),
      renewed_(client_.runtime()) {}

Task<> LeaseRenewer::keep_renewing() {
  for (;;) {
    if (client_.is_behind_barrier()) on_restored();
    const uint64_t number = ++begun_;
    const Status renewed = co_await renew();
    if (renewed) stored_ = number;
    if (renewed.is(Code::kRevoked)) start_over();
    if (!renewed) lease_.reset();
    renewed_.notify();
    const Duration pause = renewed || renewed.is(Code::kForbidden) ? kRenewEvery : kRenewEvery / 10;
    co_await renewed_.until([this] { return wanted_ > begun_; }, client_.runtime().now() + pause);
  }
}

Task<Status> LeaseRenewer::renew_now() {
  const uint64_t number = wanted_ = begun_ + 1;
  renewed_.notify();
  if (co_await renewed_.until([&] { return stored_ >= number; },
                              client_.runtime().now() + client_.io_timeout()))
    co_return Ok{};
  co_return unavailable("the mount cannot write its lease");
}

Task<Status> LeaseRenewer::publish_recall(InodeId id, pb::Delegation delegation) {
  auto& [recall, until] = recalls_[delegation.mount()];
  if (recall.delegation().term() <= delegation.term())
    *recall.mutable_delegation() = std::move(delegation);
  recall.set_inode(raw(id));
  until = client_.runtime().now() + 10 * kRenewEvery;
  return renew_now();
}

Task<Status> LeaseRenewer::renew() {
  const Key key = mount_key(Kind::kLease, client_.id());
  CO_LET(const Version last, lease_ ? *lease_ : co_await catalog_.transactor().get(key));
  CO_LET(pb::MountLease lease, value_of<pb::MountLease>(last));
  if (lease.revoked() || (established_ && !last.content)) co_return Error{Code::kRevoked};
  // Failed attempts do not count: others rely on each list being made after the last was stored.
  lease.set_renewals(lease.renewals() + 1);
  lease.set_read_only(catalog_.read_only);
  lease.set_writes_back(catalog_.committer().writes_back);
  std::erase_if(recalls_, [this](const auto& recall) {
    return recall.second.second < client_.runtime().now();
  });
  lease.clear_recalls();
  for (const auto& [holder, recall] : recalls_) *lease.add_recalls() = recall.first;
  CO_TRY(co_await open_list_.write(lease));
  Transaction transaction;
  transaction.rest_on(last);
  transaction.put(key, lease.SerializeAsString());
  transaction.use_reserve = true;
  transaction.sync = !established_;
  CO_LET(const Written written, co_await catalog_.transactor().commit(transaction));
  lease_ = transaction.items.at(key).written;
  established_ = true;
  co_return co_await look_for_rollback(written.log.epoch);
}

// What the mount has read of other mounts' writes may be undone as well as its own.
Task<Status> LeaseRenewer::look_for_rollback(Epoch epoch) {
  if (epoch_ != Epoch{} && epoch != epoch_) {
    CO_LET(const Rollbacks rollbacks, co_await client_.sync_hash(FileId::kNames, 0, true));
    if (std::ranges::any_of(rollbacks, [this](const pb::Rollback& rollback) {
          return Epoch{rollback.kept().epoch()} >= epoch_;
        })) {
      files_.on_rollback();
    }
  }
  epoch_ = epoch;
  co_return Ok{};
}

void LeaseRenewer::start_over() {
  reached("mount started over");
  spdlog::warn("this mount was silent for too long; files that were open must be opened again");
  while (!files_.files.empty()) files_.files.begin()->second.lock()->revoke();
  client_.take_new_id();
  established_ = false;
  lacking_since_ = client_.runtime().now();
  open_list_.reset();
  on_new_id();
}

Task<Status> LeaseRenewer::established() {
  if (established_ || co_await renewed_.until([this] { return established_; },
                                              client_.runtime().now() + client_.io_timeout())) {
    co_return Ok{};
  }
  co_return unavailable("the mount cannot write its lease");
}

Task<bool> LeaseRenewer::await_lease() {
  return renewed_.until([this] { return established_; }, lacking_since_ + client_.io_timeout());
}

Task<Status> LeaseRenewer::check_room() {
  if (files_.files.size() < open_list_.capacity()) co_return Ok{};
  // The volume may have been upgraded.
  co_await client_.locator().refresh();
  co_return files_.files.size() < open_list_.capacity() ? Status(Ok{}) : posix(ENFILE);
}

Task<Status> LeaseRenewer::leave() { return forget_mount(catalog_, client_.id()); }

Task<Status> forget_mount(Catalog& catalog, uint64_t mount) {
  CO_TRY(co_await erase_spilled_inodes(catalog, mount));
  co_return co_await catalog.run([mount](Operation& operation) -> Task<Status> {
    for (const Kind kind : {Kind::kLease, Kind::kSerials, Kind::kMailbox}) {
      CO_LET(const Version version, co_await operation.get(mount_key(kind, mount)));
      if (version.content) operation.transaction().erase(version.key);
    }
    operation.transaction().use_reserve = true;
    operation.transaction().sync = true;
    co_return Ok{};
  });
}

}  // namespace lhrs

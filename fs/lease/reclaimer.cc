#include "fs/lease/reclaimer.h"

#include <sys/stat.h>

#include "common/runtime/coverage.h"
#include "fs/lease/small_orphans.h"
#include "fs/lease/trash_purge.h"

namespace lhrs {
namespace {

// A later search finds those that do not fit.
constexpr size_t kMostJobs = 65536;
constexpr size_t kJobsAtOnce = 16;
constexpr uint32_t kAttributesAtOnce = 16;
constexpr Duration kInUseFor = 20ms;
// While programs use the mount, it rests so many times as long as it has worked.
constexpr int kRestFactor = 15;

// Without reading their values. They are gone from the disks afterwards.
Task<Status> erase_attributes(Client& client, InodeId id) {
  pb::Read listing;
  *listing.mutable_range() = with_prefix(key_of(Kind::kAttribute, id).name);
  listing.set_length(0);
  listing.set_limit(kAttributesAtOnce);
  listing.set_durable(true);
  for (;;) {
    CO_LET(const Found found, co_await client.read(FileId::kNames, hash_of(id), listing));
    if (found.records.empty()) co_return Ok{};
    pb::Write request;
    request.set_use_reserve(true);
    for (const Record& record : found.records) {
      pb::Change& change = *request.add_changes();
      change.set_kind(pb::Change::ERASE);
      *change.mutable_key() = to_message(record.key);
    }
    CO_TRY(co_await client.write(FileId::kNames, hash_of(id), std::move(request),
                                 Parts(found.records.size())));
  }
}

}  // namespace

Reclaimer::Reclaimer(FileTable& files)
    : files_(files), catalog_(files.catalog), client_(catalog_.client()), watch_(catalog_) {}

void Reclaimer::start(Duration search_every) {
  search_every_ = search_every;
  tasks_.spawn(watch_.run());
  if (client_.has_read_only_key()) return;
  tasks_.spawn(keep_searching(search_every));
  tasks_.spawn(keep_working());
}

void Reclaimer::stop() {
  tasks_.cancel();
  watch_.stop();
}

void Reclaimer::start_afresh() {
  stop();
  jobs_.clear();
  decisions_.clear();
  files_.half_written.clear();
  client_.pass_barrier();
  start(search_every_);
}

void Reclaimer::notice(InodeId id, bool orphan) {
  if (jobs_.size() >= kMostJobs) return;
  Job& job = jobs_[id];
  job = {watch_.next_look(), orphan, job.notices + 1};
}

void Reclaimer::note_stored(InodeId id) {
  if (const auto job = jobs_.find(id); job != jobs_.end()) job->second.look = watch_.next_look();
}

void Reclaimer::reconsider(InodeId id) {
  if (const auto job = jobs_.find(id); job != jobs_.end())
    job->second = {watch_.next_look(), false, job->second.notices + 1};
}

MountWatch::Use Reclaimer::use_of(InodeId id, const Job& job) const {
  return files_.files.contains(id) ? MountWatch::Use::kOpen : watch_.use_of(id, job.look);
}

std::optional<size_t> Reclaimer::backlog() const {
  if (client_.has_read_only_key()) return 0;
  if (searches_ == 0 || watch_.looks() == 0) return std::nullopt;
  const size_t jobs = std::ranges::count_if(jobs_, [this](const auto& entry) {
    return !entry.second.orphan || use_of(entry.first, entry.second) != MountWatch::Use::kOpen;
  });
  return jobs + decisions_.size() + watch_.doubtful();
}

Task<> Reclaimer::keep_searching(Duration every) {
  for (;;) {
    if (co_await search()) ++searches_;
    co_await client_.runtime().sleep(every);
  }
}

Task<Status> Reclaimer::search() {
  std::set<Key> decisions;
  pb::Read request;
  request.set_length(0);
  request.mutable_range()->set_from(prefix_of(Kind::kReclaimJob));
  request.mutable_range()->set_to(prefix_end(std::string(Transactor::kDecisionPrefix)));
  CO_TRY(co_await client_.scan(FileId::kNames, std::move(request), [&](Found& found) {
    for (Record& record : found.records) {
      if (record.key.name.starts_with(Transactor::kDecisionPrefix)) {
        decisions.insert(std::move(record.key));
      } else if (const InodeId id{owner_of(record.key)}; !jobs_.contains(id)) {
        notice(id);
      }
    }
    return jobs_.size() < kMostJobs;
  }));
  // It may have been turned off since, or have come with a stream.
  if (client_.settings().trash_ms() != 0 || client_.locator().map().volume().barrier() != 0) {
    CO_TRY(co_await purge_trash(catalog_, client_.runtime().wall_time(),
                                [this](InodeId id) { notice(id, true); }));
  }
  // A live mount removes its own within a second.
  const std::set<Key> earlier = std::exchange(decisions_, decisions);
  for (const Key& decision : decisions) {
    // Until another mount is revoked, intents of its may still arrive that only the decision lists.
    if (earlier.contains(decision) && watch_.looks() > 0 && !watch_.has_lease(owner_of(decision))) {
      CO_TRY(co_await catalog_.transactor().finish(decision));
    }
  }
  co_return Ok{};
}

Task<> Reclaimer::keep_working() {
  Runtime& runtime = client_.runtime();
  for (;;) {
    co_await watch_.looked().wait();
    std::ignore = co_await mend_half_written();
    std::vector<InodeId> due;
    for (const auto& [id, job] : jobs_) {
      if (!job.orphan || use_of(id, job) == MountWatch::Use::kClosed) due.push_back(id);
    }
    while (!due.empty()) {
      const size_t count = yields() ? 2 * kJobsAtOnce : 16 * kJobsAtOnce;
      const Time start = runtime.now();
      std::map<uint64_t, std::vector<InodeId>> by_hash;
      for (size_t taken = 0; !due.empty() && taken < count; ++taken, due.pop_back())
        by_hash[hash_of(due.back())].push_back(due.back());
      std::vector<Task<Status>> batch;
      batch.reserve(by_hash.size());
      for (auto& [hash, ids] : by_hash) batch.push_back(work_on(std::move(ids)));
      std::ignore = co_await all_ok(runtime, std::move(batch), kJobsAtOnce);
      const Time rested =
          runtime.now() + std::min<Duration>(kRestFactor * (runtime.now() - start), 1s);
      while (yields() && runtime.now() < rested) co_await runtime.sleep(kInUseFor);
    }
  }
}

bool Reclaimer::yields() const {
  return client_.runtime().now() < files_.used_at + kInUseFor && jobs_.size() < kMostJobs / 4;
}

Task<Status> Reclaimer::mend_half_written() {
  std::vector<Task<Status>> work;
  work.reserve(files_.half_written.size());
  for (const InodeId id : files_.half_written) work.push_back(mend(id));
  co_return co_await all_ok(client_.runtime(), std::move(work), kJobsAtOnce);
}

Task<Status> Reclaimer::mend(InodeId id) {
  // Taken off first, since another write may fail meanwhile.
  files_.half_written.erase(id);
  bool done = false;
  const Finally put_back([&] {
    if (!done) files_.half_written.insert(id);
  });
  const Status outdated = co_await catalog_.run([id](Operation& operation) -> Task<Status> {
    CO_LET(pb::Inode * inode, co_await operation.inode(id));
    if (S_ISREG(inode->mode())) outdate_caches(*inode);
    operation.transaction().use_reserve = true;
    operation.transaction().sync = true;
    co_return Ok{};
  });
  if (!outdated && is_errno(outdated.error(), ESTALE)) {
    // An inode is on disk before any block but the first is written.
    CO_TRY(co_await Blocks(client_, id, {}).reap(true));
  } else if (!outdated.is(Code::kDamaged)) {
    CO_TRY(outdated);
  }
  done = true;
  co_return Ok{};
}

Task<Status> Reclaimer::work_on(std::vector<InodeId> ids) {
  CO_TRY(co_await catalog_.committer().drain());
  // The removals that they were noticed for may prove to be undone.
  for (const InodeId id : ids) CO_TRY(co_await catalog_.unsynced().sync(FileId::kNames, id));
  std::map<InodeId, Job> before;
  for (const InodeId id : ids) before[id] = jobs_[id];
  // No block may go while a power cut could bring its file back.
  const auto versions = co_await catalog_.read_inodes(ids, Catalog::Reading::kDurable);
  std::vector<Task<Status>> steps;
  // One that is unreadable must not hold up the others.
  if (versions.is(Code::kDamaged) && ids.size() > 1) {
    for (const InodeId id : ids) steps.push_back(work_on(std::vector{id}));
    co_return co_await all_ok(client_.runtime(), std::move(steps), kJobsAtOnce);
  }
  CO_TRY(versions);
  std::vector<Inode> small;
  for (const Version& version : *versions) {
    const InodeId id{owner_of(version.key)};
    Result<Inode> inode = inode_in(version, {});
    if (inode && is_orphan(inode->data) && is_small_orphan(inode->data) && before[id].orphan &&
        use_of(id, before[id]) == MountWatch::Use::kClosed) {
      small.push_back(std::move(*inode));
    } else {
      steps.push_back(work_on(id, before[id], std::move(inode)));
    }
  }
  const auto delete_small = [&]() -> Task<Status> {
    const auto deleted = co_await delete_small_orphans(catalog_, small);
    if (deleted.is(Code::kDamaged)) {
      for (const Inode& orphan : small)
        std::ignore = co_await work_on(orphan.id, before[orphan.id], orphan);
    }
    CO_TRY(deleted);
    for (const InodeId id : *deleted) finish(id, before[id]);
    co_return Ok{};
  };
  if (!small.empty()) steps.push_back(delete_small());
  co_return co_await all_ok(client_.runtime(), std::move(steps), kJobsAtOnce);
}

void Reclaimer::finish(InodeId id, const Job& before) {
  if (jobs_[id].notices == before.notices) jobs_.erase(id);
}

Task<Status> Reclaimer::work_on(InodeId id, Job before, Result<Inode> inode) {
  if (!inode && !is_errno(inode.error(), ESTALE)) co_return inode.error();
  if (inode && !is_orphan(inode->data)) {
    CO_TRY(co_await reap_truncations(std::move(*inode)));
  } else if (inode && !before.orphan) {
    // The job may have been for a truncation when it was noticed.
    jobs_[id] = {watch_.next_look(), true, before.notices};
    if (use_of(id, before) != MountWatch::Use::kOpen) co_return Ok{};
    co_return co_await reap_truncations(std::move(*inode));
  } else {
    // It may have lost its name only after it was found due for a truncation.
    if (inode && use_of(id, before) != MountWatch::Use::kClosed) co_return Ok{};
    CO_TRY(co_await delete_orphan(id, inode ? inode->data : pb::Inode()));
  }
  finish(id, before);
  co_return Ok{};
}

Task<Status> Reclaimer::reap_truncations(InodeId id) {
  CO_LET(Inode inode, co_await catalog_.inode(id, Catalog::Freshness::kDurable));
  co_return co_await reap_truncations(std::move(inode));
}

Task<Status> Reclaimer::reap_truncations(Inode inode) {
  int64_t growth = 0;
  if (!inode.data.truncations().empty()) {
    CO_LET(growth, co_await Blocks(client_, inode.id, inode.data).reap(false));
    reached("truncation reaped");
  }
  co_return co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    CO_LET(pb::Inode * data, co_await operation.inode(inode.id));
    auto& pending = *data->mutable_truncations();
    pending.erase(pending.begin(),
                  std::ranges::find_if(pending, [&](const pb::Truncation& truncation) {
                    return truncation.generation() > inode.data.generation();
                  }));
    data->set_allocated(std::max<int64_t>(static_cast<int64_t>(data->allocated()) + growth, 0));
    CO_LET(const Version job, co_await operation.get(key_of(Kind::kReclaimJob, inode.id)));
    if (job.content && pending.empty() && !is_orphan(*data)) operation.transaction().erase(job.key);
    operation.transaction().use_reserve = true;
    operation.mark_transient();
    co_return Ok{};
  });
}

Task<Status> Reclaimer::delete_orphan(InodeId id, pb::Inode inode) {
  if (S_ISREG(inode.mode())) CO_TRY(co_await Blocks(client_, id, inode).reap(true));
  if (inode.mode() == 0 || has_many_attributes(inode))
    CO_TRY(co_await erase_attributes(client_, id));
  reached("orphan deleted");
  co_return co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    operation.transaction().use_reserve = true;
    operation.mark_transient();
    CO_LET(const Version job, co_await operation.get(key_of(Kind::kReclaimJob, id)));
    if (job.content) operation.transaction().erase(job.key);
    CO_LET(const Version current, co_await operation.get(inode_key(id)));
    co_return current.content ? co_await erase_with_belongings(operation, id) : Ok{};
  });
}

}  // namespace lhrs

#pragma once

#include "fs/metadata/commit_queue.h"
#include "fs/metadata/delegation/delegations.h"
#include "fs/metadata/record_cache.h"

namespace lhrs {

// Commits a mount's transactions, at once or through the queue, and keeps what the mount knows of
// the records in step with them.
class Committer {
 public:
  Committer(Client& client, Transactor& transactor, RecordCache& cache, UnsyncedWrites& unsynced,
            Delegations& delegations);

  bool writes_back = false;
  CommitQueue& queue() { return queue_; }
  Task<Status> drain() { return queue_.drain(runtime_.now() + client_.io_timeout()); }

  // The record as it is now, if that is known without asking.
  std::optional<Version> certain(const Key& key);
  // kConflict if it must be tried again from its reads.
  Task<Status> commit(Commit commit);

  // Told of each reclaim job that has come through the queue.
  std::function<void(InodeId)> on_late_job;

 private:
  // Nothing that it rests on can have changed by the time at which it is sent. If one of the
  // mount's own operations has changed it already, that is a conflict.
  Result<bool> may_queue(const Commit& commit);
  void enqueue(Commit commit);
  bool gives_way(const Transaction& transaction);
  Task<Status> send(const Commit& commit);
  Task<Status> send_queued(const Commit& commit);
  Task<Result<bool>> has_landed(const Transaction& transaction);
  void note_written(const Transaction& transaction, Delegations::Ticks ticks);
  void note_dropped(const Commit& commit);

  Client& client_;
  Runtime& runtime_;
  Transactor& transactor_;
  RecordCache& cache_;
  UnsyncedWrites& unsynced_;
  Delegations& delegations_;
  std::list<const Transaction*> under_way_;  // past the queue
  CommitQueue queue_;
};

}  // namespace lhrs

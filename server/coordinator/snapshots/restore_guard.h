#pragma once

#include "common/client/client.h"
#include "server/coordinator/snapshots/snapshot_keeper.h"

namespace lhrs {

// Makes a rollback or a receive all or nothing. Its client does the writing, behind a barrier that
// shuts out all others. If that client fails or falls silent, this class takes every record back to
// a hidden snapshot. Each step is published before the next, so any coordinator can go on from it.
class RestoreGuard {
 public:
  // `make_client` gives a client of this volume, without a map.
  RestoreGuard(const TermContext& term, const GroupManager& groups, SnapshotKeeper& snapshots,
               std::function<std::unique_ptr<Client>()> make_client)
      : term_(term),
        groups_(groups),
        snapshots_(snapshots),
        volume_(term.map().volume()),
        make_client_(std::move(make_client)) {}

  Task<> run();
  Task<Status> serve(pb::RestoreStep request);

 private:
  Status check_running(uint64_t id) const;
  Task<Status> begin(uint64_t id);
  Task<Status> finish(pb::RestoreStep request);
  Task<Status> await_end(uint64_t id);
  Task<> raise_barrier(uint64_t id, pb::Restore::State state);
  Task<Status> undo();
  Task<Status> conclude();

  const TermContext& term_;
  const GroupManager& groups_;
  SnapshotKeeper& snapshots_;
  const pb::Volume& volume_;
  std::function<std::unique_ptr<Client>()> make_client_;
  Time trusted_until_;
};

}  // namespace lhrs

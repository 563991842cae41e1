#pragma once

#include "server/coordinator/publishing.h"
#include "server/coordinator/snapshots/cut.h"

namespace lhrs {

// Keeps the volume's list of snapshots: takes and deletes them, on request and by the schedule.
class SnapshotKeeper {
 public:
  SnapshotKeeper(const TermContext& term, const GroupManager& groups)
      : term_(term), groups_(groups), volume_(term.map().volume()), cuts_(term.runtime) {}

  void start(Scope& scope);
  // Both may be asked for again.
  Task<Status> create(pb::Snapshot wanted);
  Task<Status> remove(uint64_t id);

  // One cut is made at a time. The caller of the next two holds this.
  Lock& cuts() { return cuts_; }
  Status check_new(const pb::Snapshot& wanted) const;
  // `also` is saved together with its being ready.
  Task<Status> take(pb::Snapshot snapshot,
                    std::function<void(pb::Volume&, uint64_t era)> also = {});
  // Its records go once that is published.
  static void mark_deleted(pb::Volume& volume,
                           const std::function<bool(const pb::Snapshot&)>& is_meant);

 private:
  Task<> change(ClusterState::VolumeChange edit);
  bool is_abandoned(const pb::Snapshot& snapshot) const;
  Task<> keep_dropping();
  Task<> keep_schedule();
  Task<> thin_out();

  const TermContext& term_;
  const GroupManager& groups_;
  const pb::Volume& volume_;
  Lock cuts_;
};

}  // namespace lhrs

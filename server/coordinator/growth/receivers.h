#pragma once

#include "server/coordinator/group_manager.h"

namespace lhrs {

// Gets the group ready that a step of one file hands its records to.
class Receivers {
 public:
  Receivers(const TermContext& term, GroupManager& groups, FileId file)
      : term_(term), map_(term.map()), reports_(term.reports()), groups_(groups), file_(file) {}

  // Founds the group if it is new, `in_place` on the nodes of the sender's. Then it waits until the
  // group serves, and checks its room and its parity.
  Task<Status> prepare(const pb::FileState& next, bool in_place);
  // Seats for a new group, on nodes that have room for `bytes`.
  Result<pb::View> place(Placement& placement, const pb::FileState& next, uint64_t bytes,
                         bool in_place) const;

  uint64_t bytes_to_give(const pb::FileState& next) const;
  bool lacks_room(const pb::FileState& next) const;
  bool leave_room_to_sort(const pb::FileState& next) const;

 private:
  Status check_protection(const pb::FileState& next) const;

  TermContext term_;
  const ClusterMap& map_;
  const NodeReports& reports_;
  GroupManager& groups_;
  FileId file_;
};

}  // namespace lhrs

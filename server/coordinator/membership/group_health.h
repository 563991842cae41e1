#pragma once

#include "common/runtime/runtime.h"
#include "server/coordinator/membership/node_reports.h"

namespace lhrs {

// What the coordinator remembers of a group beside its view. None of it is saved.
struct GroupHistory {
  // A change of the view that is under way.
  std::optional<pb::View> changing_to;
  Epoch changing_from{};
  std::optional<Position> dropping;  // see ViewPlan
  // The changes so far. `failures` counts those since the last that succeeded.
  Time changed_at;
  Time retry_at;
  uint32_t failures = 0;
  // It cannot form a view, or it could but waits for a member that may hold later writes.
  bool below_quorum = false;
  bool waits = false;
  Time waiting_since = kNever;
  // Members that cannot reach each other. If they need that only for notices, they do without.
  std::map<NodeId, Time> excluded_until;
  bool without_notices = false;
  // It hands over or receives clones or prepared copies, which a change of its view would waste.
  uint32_t holds = 0;
  Time received_at;  // kNever while a step brings it records
};
using GroupHistories = std::map<GroupId, GroupHistory>;

// The state of nodes and members at one moment, which is all that the coordinator's policies see.
// It must not be kept across a `co_await`.
struct GroupHealth {
  const ClusterMap& map;
  const NodeReports& reports;
  const GroupHistories& histories;
  Time now;

  const GroupHistory& history(GroupId group) const;
  const GroupHistory& history(const pb::View& view) const { return history(id_of(view.group())); }
  const pb::MemberReport* report_of(const pb::View& view, const pb::Seat& seat) const {
    return reports.member(id_of(view.group()), seat);
  }

  bool is_up(const pb::Seat& seat) const { return reports.node(seat).up; }
  // The node belongs to the volume, and is not being drained.
  bool stays(NodeId node) const;
  // It is down, and is not waited for any longer.
  bool is_overdue(NodeId node) const;
  bool is_overdue(const pb::Seat& seat) const;
  // It is up, but far slower than the others; and so for as long as a dead node is waited for.
  bool lags(NodeId node) const { return reports.node(node).up && reports.node(node).lag.lags(); }
  bool lags_for_good(NodeId node) const;
  // It is up, but is stopping or cannot reach the others of this group.
  bool is_excluded(const pb::View& view, NodeId node) const;

  // The node's report is from after the group's last change.
  bool has_reported(const pb::View& view, const pb::Seat& seat) const;
  // The member is up, and holds all of the group's last epoch.
  bool is_in_sync(const pb::View& view, const pb::Seat& seat) const;
  uint32_t members_in_sync(const pb::View& view) const;
  // Its node is up, and says that it does not hold what the view gives it.
  bool has_lost(const pb::View& view, const pb::Seat& seat) const;
  // All members that are not absent run in the latest epoch.
  bool is_serving(GroupId group) const;
};

}  // namespace lhrs

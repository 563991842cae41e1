#pragma once

#include "server/coordinator/failover/partition.h"
#include "server/coordinator/scheme_rules.h"

namespace lhrs {

// After so many attempts at a view in a row, the node at which they fail is left out.
inline constexpr uint32_t kFailuresToExclude = 3;

// What a review has decided for one group.
struct GroupDecision {
  GroupId group;
  // See GroupHistory.
  bool below_quorum = false;
  bool waits = false;
  Time waiting_since = kNever;
  // Nodes that may hold later writes, and are not waited for any longer.
  std::set<NodeId> abandoned;
  PartitionRemedy partition;
};

struct Review {
  std::vector<GroupDecision> groups;  // apart from those that are changing, or have just changed
  std::vector<ViewPlan> changes;      // the group nearest to a loss first
  std::vector<GroupId> learning;      // whose nodes are worth polling more often
  WorkLeft work;
  bool at_rest = false;  // every group is complete, and time alone makes nothing due
};

// Decides what keeps every group serving, complete and well placed. It changes nothing;
// GroupManager acts on the result. With `accepts_loss`, no group waits for a member that may hold
// later writes.
Review review_groups(const GroupHealth& health, const SchemeRules& scheme, const Limits& limits,
                     bool accepts_loss);

}  // namespace lhrs

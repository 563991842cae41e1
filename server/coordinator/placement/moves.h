#pragma once

#include "server/coordinator/placement/round.h"

namespace lhrs {

// A seat moves to a successor that has learnt it beside its holder, so the group is never less
// protected. The first two amend the plan for the group of `view`, and return whether it needs a
// new epoch.

// Hands the seat over once the successor is complete, or calls the move off. `unreachable` is a
// node that this review has just found to be so.
bool tend_successor(Round& round, const pb::View& view, ViewPlan& plan,
                    std::optional<NodeId> unreachable);
// Starts to move a seat whose node is being drained, or shares a failure domain that it must not.
bool move_misplaced(Round& round, const pb::View& view, ViewPlan& plan);
// Moves that even out the nodes, one at most for each of the groups that have nothing else to do.
std::vector<ViewPlan> even_out(Round& round, std::set<GroupId> settled);
// Nodes that are being drained and have no seat left.
std::set<NodeId> drained_nodes(const GroupHealth& health);

}  // namespace lhrs

#pragma once

#include "server/coordinator/placement/round.h"

namespace lhrs {

// Decides on one seat of a group that can serve: it leaves out a member that has failed, takes back
// one that has returned, or rebuilds it on a spare. True if the seat needs a new epoch.
// `unreachable` is a node that this review has just found to be so.
bool repair_seat(Round& round, const pb::View& view, pb::View& wanted, Position position,
                 std::optional<NodeId> unreachable);

}  // namespace lhrs

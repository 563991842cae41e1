#pragma once

#include "server/coordinator/placement/placement.h"

namespace lhrs {

// What the policies share while they go through the groups once: the room on the nodes, the limits
// of learners, and the count of what is left to do.
struct Round {
  Round(const GroupHealth& health, const SchemeRules& scheme, const Limits& limits);

  // On one node. A group that has no parity left need not wait for the others to finish.
  uint32_t most_learners(const pb::View& view) const;
  // False if the node has so many learners already.
  bool take_learner(NodeId node, uint32_t most);
  // Gives the position to a spare, as a learner. False if none has room, or all must wait.
  bool move_to_spare(pb::View& wanted, Position position);
  // A learner there would not fill its node, which would have the group refuse writes.
  bool may_learn(const pb::View& view, const pb::Seat& seat) const;
  // The member is out for now, and may hold the only share that can repair a rotten record.
  bool expects_back(const pb::View& view, const pb::Seat& seat) const;

  const GroupHealth& health;
  const Limits& limits;
  Placement placement;
  std::unique_ptr<FailoverRules> failover;
  uint32_t domains;
  uint32_t coming_group_size;
  std::map<NodeId, uint32_t> learners;
  WorkLeft work;
};

}  // namespace lhrs

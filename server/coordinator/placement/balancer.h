#pragma once

#include <functional>

#include "server/coordinator/placement/placement.h"

namespace lhrs {

// Finds the moves that even out the seats of the nodes, weighted by capacity. Each goes from a node
// above the mean to one below it, and leaves the first no less loaded than the second. So no seat
// moves twice.
class Balancer {
 public:
  struct Move {
    GroupId group;
    Position position;
    NodeId node;
  };

  // Only seats of the `settled` groups may move, one of each.
  Balancer(const ClusterMap& map, const NodeReports& reports, const Placement& placement,
           std::set<GroupId> settled);

  // The caller makes the move in the placement before it asks again.
  std::optional<Move> next(const std::function<bool(NodeId node)>& may_receive);

 private:
  std::optional<Move> best_between(NodeId donor, NodeId receiver);

  const ClusterMap& map_;
  const Placement& placement_;
  std::set<GroupId> settled_;
  std::vector<NodeId> nodes_;
  Placement::Load total_;
  std::multimap<NodeId, std::pair<GroupId, Position>> seats_;  // by node
};

}  // namespace lhrs

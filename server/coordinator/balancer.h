#pragma once

#include <functional>

#include "server/coordinator/placement.h"

namespace lhrs {

// Finds the moves that even out the seats of the nodes, weighted by capacity. Each goes from a node
// above the mean to one below it, and leaves the first no less loaded than the second. So no seat
// moves twice.
class Balancer {
 public:
  struct Move {
    GroupId group;
    uint32_t position;
    uint32_t node;
  };

  // Only seats of the `calm` groups may move, one of each.
  Balancer(const ClusterMap& map, const Roster& roster, const Placement& placement,
           std::set<GroupId> calm);

  // The caller makes the move in the placement before it asks again.
  std::optional<Move> next(const std::function<bool(uint32_t node)>& may_receive);

 private:
  std::optional<Move> best_between(uint32_t donor, uint32_t receiver);

  const ClusterMap& map_;
  const Placement& placement_;
  std::set<GroupId> calm_;
  std::vector<uint32_t> nodes_;
  Placement::Load total_;
  std::multimap<uint32_t, std::pair<GroupId, uint32_t>> seats_;  // by node
};

}  // namespace lhrs

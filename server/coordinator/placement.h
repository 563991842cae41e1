#pragma once

#include "server/coordinator/roster.h"

namespace lhrs {

// Chooses nodes for seats: one seat of a group in a failure domain, on the least loaded nodes.
// It counts each choice, so one object can place many seats.
class Placement {
 public:
  Placement(const ClusterMap& map, const Roster& roster);

  // Counts the seats of a view that is not in the map yet.
  void count(const pb::View& view);
  // A node that is up, has room for `bytes`, and shares no domain with the view's other seats.
  std::optional<uint32_t> spare(const pb::View& view, uint32_t position, uint64_t bytes) const;
  void seat(pb::View& view, uint32_t position, uint32_t node);
  // Blank seats, with as many of the parity buckets as there are domains for.
  Result<pb::View> new_group(GroupId group, uint32_t parity);

 private:
  struct Load {
    uint32_t data = 0;
    uint32_t parity = 0;
  };
  void count(uint32_t node, uint32_t position);

  const ClusterMap& map_;
  const Roster& roster_;
  std::map<uint32_t, Load> loads_;
};

// How many parity buckets the schedule wants in a group now.
uint32_t wanted_parity(const ClusterMap& map, GroupId group);
uint32_t intended_parity(const ClusterMap& map, FileId file);

}  // namespace lhrs

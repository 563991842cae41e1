#pragma once

#include "common/addressing/cluster_map.h"
#include "common/base/units.h"

namespace lhrs {

// What a group's next epoch is to be. The policies make it, and a ViewChange carries it out.
struct ViewPlan {
  pb::View wanted;  // members that are not absent are invited; the view change decides their roles
  // Members that are up and not invited. Sealing them tells what they hold, and spares the wait for
  // their leases.
  std::vector<pb::Seat> leaving;
  // Fewer complete seats call the attempt off, so that no member leaves while it is needed.
  uint32_t least_complete = 0;
  // For a scheme that can spare only certain data members: those that must be complete, and the one
  // that need not be.
  std::vector<Position> needed;
  std::optional<Position> dropping;
  // It goes on without members that may hold later writes.
  bool abandons = false;
  // Leaders give notice of changes that a missing member would miss.
  bool watches = true;
};

// What a review has found to be left to do.
struct WorkLeft {
  uint32_t failovers = 0;
  uint32_t rebuilds = 0;       // buckets
  uint32_t moves = 0;          // buckets
  uint32_t awaited = 0;        // buckets whose node has time left to return
  uint32_t without_spare = 0;  // buckets
  uint32_t without_room = 0;   // buckets
  uint32_t immovable = 0;      // buckets that must leave their node, and have nowhere to go
  uint32_t parity_wanted = 0;  // the most that one group lacks domains for
  uint64_t bytes_to_fetch = 0;
  // Nodes that may hold later writes than those that are up, and how long groups still wait.
  std::set<NodeId> holders;
  Duration patience{};
};

}  // namespace lhrs

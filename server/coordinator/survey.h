#pragma once

#include <deque>

#include "server/coordinator/growth.h"

namespace lhrs {

// Turns what the coordinator knows into the status that users see.
class Survey {
 public:
  Survey(Runtime& runtime, const ClusterMap& map, const Roster& roster, const Steward& steward,
         const std::deque<Growth>& growths)
      : runtime_(runtime), map_(map), roster_(roster), steward_(steward), growths_(growths) {}

  pb::VolumeStatus status() const;
  // Follows the rate of rebuilds.
  Task<> keep_measuring();

 private:
  void add_nodes(pb::VolumeStatus& status) const;
  void add_group(GroupId group, pb::VolumeStatus& status) const;
  void add_work(pb::VolumeStatus& status) const;

  Runtime& runtime_;
  const ClusterMap& map_;
  const Roster& roster_;
  const Steward& steward_;
  const std::deque<Growth>& growths_;
  uint64_t fetched_before_rebuild_ = 0;
  uint64_t bytes_per_second_ = 0;
};

}  // namespace lhrs

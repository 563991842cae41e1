#pragma once

#include "server/coordinator/membership/group_health.h"

namespace lhrs {

// What to do about members that cannot reach each other, though they all answer the coordinator.
struct PartitionRemedy {
  // The one with the most complaints that the group can spare.
  std::optional<NodeId> unreachable;
  // It can spare none, but they may need each other only for notices.
  bool drops_notices = false;
};

PartitionRemedy plan_around_partition(const GroupHealth& health, const pb::View& view);

}  // namespace lhrs

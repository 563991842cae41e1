#pragma once

#include "server/coordinator/group_manager.h"

namespace lhrs {

// Begins the era in all buckets at one instant, and has that on their disks. They also learn the
// map's snapshots and barrier. After kOutdated, some may have begun it, so another must be drawn.
Task<Status> cut(const TermContext& term, const GroupManager& groups, uint64_t era, Time deadline);

}  // namespace lhrs

#include "common/addressing/availability.h"

#include <algorithm>

namespace lhrs {

AvailabilitySchedule AvailabilitySchedule::powers(uint32_t least, uint32_t step, uint32_t most) {
  AvailabilitySchedule schedule{least, {}};
  for (uint64_t size = step; schedule.thresholds.size() + 1 < most && size <= UINT32_MAX;
       size *= step) {
    schedule.thresholds.push_back(size);
  }
  return schedule;
}

uint32_t AvailabilitySchedule::intended_level(uint64_t buckets) const {
  const auto passed = std::ranges::upper_bound(thresholds, buckets) - thresholds.begin();
  return std::max(least, 1 + static_cast<uint32_t>(passed));
}

uint32_t AvailabilitySchedule::group_level(uint32_t group, uint32_t group_size, uint32_t initial,
                                           uint32_t buckets) const {
  const uint64_t first = uint64_t{group} * group_size;
  uint64_t size_then = first;
  for (uint64_t round = initial; round + first < buckets; round *= 2) {
    if (first < round) size_then = round + first;
  }
  return intended_level(size_then);
}

}  // namespace lhrs

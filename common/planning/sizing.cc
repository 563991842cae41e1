#include "common/planning/sizing.h"

#include <algorithm>
#include <cmath>

#include "common/base/bytes.h"

namespace lhrs {
namespace {

uint64_t saturated(double count) {
  return count < 0x1p64 ? static_cast<uint64_t>(count) : UINT64_MAX;
}

// Groups that were made before the threshold gain the level in the first round of splits after it.
uint64_t buckets_to_complete(uint64_t threshold, uint32_t group_size) {
  uint64_t round = group_size;
  while (round < threshold) round *= 2;
  return round + round_down(threshold - 1, group_size) + 1;
}

}  // namespace

double parity_overhead(uint32_t group_size, uint32_t parity) {
  return static_cast<double>(parity) / group_size;
}

uint64_t usable_bytes(uint64_t raw_bytes, uint32_t group_size, uint32_t parity) {
  return raw_bytes / (group_size + parity) * group_size;
}

uint64_t data_buckets_for(uint64_t data_bytes, uint64_t bucket_size, uint32_t group_size) {
  return std::max<uint64_t>(group_size,
                            saturated(std::ceil(data_bytes / (kBucketLoad * bucket_size))));
}

uint64_t data_bytes_in(uint64_t data_buckets, uint64_t bucket_size) {
  return saturated(kBucketLoad * bucket_size * data_buckets);
}

std::vector<ParityRise> parity_rises(const AvailabilitySchedule& schedule, uint32_t group_size) {
  std::vector<ParityRise> rises;
  uint32_t level = schedule.intended_level(0);
  for (const uint64_t threshold : schedule.thresholds) {
    if (schedule.intended_level(threshold) == level) continue;
    level = schedule.intended_level(threshold);
    rises.push_back({level, threshold, buckets_to_complete(threshold, group_size)});
  }
  return rises;
}

AvailabilitySchedule schedule_for_target(Fleet fleet, double target_years, uint32_t least,
                                         uint32_t most) {
  const auto meets = [&](uint64_t groups, uint32_t parity) {
    fleet.groups = groups;
    return parity >= least && years_to_loss(fleet, parity) >= target_years;
  };
  const uint64_t most_groups = UINT32_MAX / fleet.group_size;
  AvailabilitySchedule schedule{least, {}};
  uint64_t served = 0;  // the most groups for which one of the levels so far is enough
  for (uint32_t parity = 1; parity < most && !meets(most_groups, parity); ++parity) {
    for (uint64_t too_many = most_groups; served + 1 < too_many;) {
      const uint64_t middle = (served + too_many) / 2;
      (meets(middle, parity) ? served : too_many) = middle;
    }
    schedule.thresholds.push_back(served == 0 ? 0 : served * fleet.group_size + 1);
  }
  return schedule;
}

}  // namespace lhrs

#pragma once

#include <cstdint>
#include <vector>

namespace lhrs {

// Scalable availability (2.2.3): how many parity buckets the groups of a growing file get.
struct AvailabilitySchedule {
  uint32_t least = 1;
  // The numbers of data buckets at which the intended level becomes 2, 3 and so on.
  std::vector<uint64_t> thresholds;

  // Thresholds at step, step^2, step^3..., up to the level `most`.
  static AvailabilitySchedule powers(uint32_t least, uint32_t step, uint32_t most);

  uint32_t intended_level(uint64_t buckets) const;
  // A group takes the intended level when it is made, and whenever its first bucket splits.
  uint32_t group_level(uint32_t group, uint32_t group_size, uint32_t initial,
                       uint32_t buckets) const;
};

}  // namespace lhrs

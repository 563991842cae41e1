#pragma once

#include "common/addressing/availability.h"
#include "common/planning/reliability.h"

// What a file takes in space (6.1), and when its parity rises (2.2.3).
namespace lhrs {

// The coordinator splits no further once the data buckets are on average less full than this.
inline constexpr double kBucketLoad = 0.8;

// Parity bytes for each byte of data.
double parity_overhead(uint32_t group_size, uint32_t parity);
uint64_t usable_bytes(uint64_t raw_bytes, uint32_t group_size, uint32_t parity);
// A file starts with one whole group.
uint64_t data_buckets_for(uint64_t data_bytes, uint64_t bucket_size, uint32_t group_size);
// UINT64_MAX if it is more than that.
uint64_t data_bytes_in(uint64_t data_buckets, uint64_t bucket_size);

struct ParityRise {
  uint32_t parity;
  uint64_t from_buckets;      // the level is intended from here on
  uint64_t complete_buckets;  // and the last group has it from here on
};
// In order, without the levels that a new file has already.
std::vector<ParityRise> parity_rises(const AvailabilitySchedule& schedule, uint32_t group_size);

// The schedule that leaves each level at the size where it falls short of `target_years`, up to
// the level `most`. It does not look at `fleet.groups`.
AvailabilitySchedule schedule_for_target(Fleet fleet, double target_years, uint32_t least,
                                         uint32_t most);

}  // namespace lhrs

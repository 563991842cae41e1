#pragma once

#include <bit>
#include <optional>

#include "common/addressing/availability.h"
#include "common/addressing/scheme_registry.h"
#include "common/base/bytes.h"
#include "common/base/units.h"
#include "proto/cluster.pb.h"

namespace lhrs {

inline constexpr uint32_t kLargestRecord = kMiB;
inline constexpr uint32_t kLongestKeyName = kKiB;
// Set in the tag of a record whose bytes are gone for good.
inline constexpr uint64_t kLostFlag = uint64_t{1} << 63;
// How long a bucket may serve reads after it last heard from its group.
inline constexpr Duration kLease = 1s;

inline constexpr uint32_t kLargestGroup = 32;

// Of one record.
inline constexpr uint32_t kMostPages = 256;
constexpr bool is_group_size(uint32_t size) {
  return std::has_single_bit(size) && size <= kLargestGroup;
}

// For a setting, since 0 means that it is left as it is.
inline constexpr uint64_t kOff = UINT64_MAX;
inline std::optional<Duration> time_unless_off(uint64_t milliseconds) {
  if (milliseconds == 0 || milliseconds == kOff) return std::nullopt;
  return from_milliseconds(milliseconds);
}
// Format 1 has stored neither.
inline uint32_t snapshots_to_keep(const pb::Settings& settings) {
  return settings.snapshot_keep() != 0 ? settings.snapshot_keep() : 24;
}
inline double node_failure_rate(const pb::Settings& settings) {
  return settings.node_failure_rate() > 0 ? settings.node_failure_rate() : 0.2;
}

pb::Settings default_settings();
// Whether some volume could have each of the values, and whether one can have all together.
Status check_values(const pb::Settings& settings);
Status check_settings(const pb::Settings& settings);
// Fields of `changes` that are not zero replace those of `settings`.
Result<pb::Settings> with_changes(pb::Settings settings, const pb::Settings& changes);
// The same, for a volume that exists: it refuses to change what is fixed.
Result<pb::Settings> retuned(const pb::Settings& settings, const pb::Settings& changes);
Status check_enough_domains(uint32_t group_size, uint32_t parity, size_t domains);
AvailabilitySchedule schedule_of(const pb::Settings& settings);

// What the code and the scheme allow.
uint32_t most_parity(const pb::Settings& settings);
Status check_seat(const pb::Settings& settings, GroupId group, Position position);

inline uint32_t group_size_of(const pb::Settings& settings, FileId file) {
  return holds_parity(file) ? 1 : settings.group_size();
}
inline uint32_t least_parity(const pb::Settings& settings, FileId file) {
  return holds_parity(file) ? 0 : settings.parity();
}
inline uint32_t first_files(const pb::Settings& settings) {
  return scheme_of(settings) == SchemeKind::kLhg ? kFileCount : kFirstFiles;
}

}  // namespace lhrs

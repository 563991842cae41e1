#pragma once

#include <optional>

#include "common/addressing/settings.h"

namespace lhrs {

// Snapshots. A bucket is in one era at a time, and each snapshot begins one in all buckets at once.
// A record remembers the era of its birth. If it changes while a snapshot sees it, the old version
// stays where it lies, under a name that also holds the era of its death.

// In place of an era: the records as they are now.
inline constexpr uint64_t kPresent = UINT64_MAX;
inline constexpr int kMostSnapshots = 1000;

// What the map tells a bucket that is in some era already.
pb::Eras eras_of(const pb::Volume& volume);
// For a bucket that has no records from any earlier era.
pb::Eras latest_eras(const pb::Volume& volume);
// A snapshot that either has given up stays so.
pb::Eras merged(const pb::Eras& a, const pb::Eras& b);
void note_missed(pb::Eras& eras, uint64_t first, uint64_t last);
bool is_seen(const pb::Eras& eras, uint64_t birth, uint64_t death);
inline bool can_show(const pb::Eras& eras, uint64_t era) {
  return era != 0 && era <= eras.current() && is_seen(eras, era - 1, era);
}
// Without snapshots it is 0, which costs no entry in the index.
inline uint64_t birth_in(const pb::Eras& eras) {
  return is_seen(eras, 0, eras.current()) ? eras.current() : 0;
}

// Old versions sort by their records' names, and then by their deaths.
inline constexpr std::string_view kVersionPrefix = "\xffkept\x9d\x3b\xe1";
inline constexpr uint32_t kLongestVersionName = 2 * kLongestKeyName + 32;
inline bool is_version(std::string_view name) { return name.starts_with(kVersionPrefix); }
std::string version_name(std::string_view name, uint64_t death);
// Both also take the name of a record that is not an old version.
std::string record_name(std::string_view stored);
uint64_t death_of(std::string_view stored);

// One that users see.
inline bool is_listed(const pb::Snapshot& snapshot) {
  return snapshot.state() == pb::Snapshot::READY && !snapshot.name().empty();
}
// Null unless it is listed.
const pb::Snapshot* find_snapshot(const pb::Volume& volume, std::string_view name);
const pb::Snapshot* find_snapshot(const pb::Volume& volume, uint64_t id);
// Of a snapshot or a key, as `kind` says.
Status check_label(std::string_view name, std::string_view kind);

}  // namespace lhrs

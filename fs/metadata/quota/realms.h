#pragma once

#include "fs/metadata/layout.h"

namespace lhrs {

// A directory with a quota is a realm. Each inode lists the realms that it lies in, and each change
// of an inode adds to their counters in the same write. So the counts are right after any crash.

inline constexpr InodeId kTrashRealm{0};
enum class Measure : char { kBytes = kTrashBytesPrefix.back(), kFiles = 'f' };
using Counts = std::map<std::string, int64_t>;

inline std::string counter_of(InodeId realm, Measure measure) {
  return key_of(Kind::kCounter, realm).name + raw(measure);
}
// Both also take the name of one of a counter's records.
inline InodeId realm_of(std::string_view counter) { return InodeId{number_at(counter, 1)}; }
inline Measure measure_of(std::string_view counter) {
  return static_cast<Measure>(number_at(counter, 1 + sizeof(InodeId), 1));
}

// Of one file. Sums are kept modulo 2^63, and a few huge sparse files must not wrap one.
inline constexpr uint64_t kMostCounted = uint64_t{1} << 50;

// Adds what the inode counts for, or with a sign of -1 takes it off.
inline void charge(Counts& counts, InodeId id, const pb::Inode& inode, int64_t sign) {
  const auto add = [&](InodeId realm) {
    const uint64_t bytes = S_ISREG(inode.mode()) ? std::min(inode.size(), kMostCounted) : 0;
    counts[counter_of(realm, Measure::kFiles)] += sign;

    int64_t& sum = counts[counter_of(realm, Measure::kBytes)];
    sum = as_count(static_cast<uint64_t>(sum) + static_cast<uint64_t>(sign) * bytes);
  };
  if (inode.links() == 0 && inode.trashed() > 0) add(kTrashRealm);
  if (inode.links() == 0 || inode.shard_of() != 0) return;
  for (const uint64_t realm : inode.realms()) {
    if (realm != raw(id)) add(InodeId{realm});
  }
}

inline bool is_in(const pb::Inode& inode, InodeId realm) {
  return std::ranges::binary_search(inode.realms(), raw(realm));
}

inline void set_realm(pb::Inode& inode, InodeId realm, bool inside) {
  std::set<uint64_t> realms(inode.realms().begin(), inode.realms().end());
  realms.erase(raw(realm));
  if (inside) realms.insert(raw(realm));
  inode.mutable_realms()->Assign(realms.begin(), realms.end());
}

// Gives it those of the directory or shard. It keeps a quota of its own.
inline void inherit_realms(InodeId id, pb::Inode& inode, const pb::Inode& parent) {
  const bool has_quota = is_in(inode, id);
  *inode.mutable_realms() = parent.realms();
  if (has_quota) set_realm(inode, id, true);
}

inline bool same_realms(const pb::Inode& a, const pb::Inode& b) {
  return std::ranges::equal(a.realms(), b.realms());
}

}  // namespace lhrs

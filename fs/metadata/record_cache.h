#pragma once

#include <list>
#include <unordered_map>

#include "fs/metadata/layout.h"

namespace lhrs {

// The inodes, entries and locks that were last used. It never goes back to an older version, in
// whatever order the answers of requests arrive.
class RecordCache {
 public:
  struct Cached {
    Version version;
    Time as_of;         // it was so at this time or later
    uint64_t tick = 0;  // of the request that brought it
    Time leased_until;  // no other mount changes it before then
  };
  // When a request was sent.
  struct Moment {
    Time time;
    uint64_t tick = 0;
    Duration lease{};  // that its answer has granted
  };

  Moment moment(Time now) { return {now, ++ticks_}; }
  const Cached* find(const std::string& name);
  // Null unless a read lease vouches for it.
  const Cached* find_leased(const std::string& name, Time now);
  bool has_leases(Time now) const { return now < leased_until_; }
  // Returns the version, or a later one of the same inode that overtook it.
  Version remember(Version version, Moment sent);
  void forget(const std::string& name);
  void forget_all();

 private:
  struct Slot {
    Cached cached;
    uint64_t arrived = 0;
    bool doubtful = false;  // another answer differed, and may have been the later one
  };

  uint64_t ticks_ = 0;
  Time leased_until_;  // the last of all
  std::list<Slot> by_use_;
  std::unordered_map<std::string, std::list<Slot>::iterator> by_name_;
};

// An inode's tag counts its changes.
inline uint64_t revision_of(const Version& version) {
  return version.content ? version.content->tag() : 0;
}

}  // namespace lhrs

#include "fs/metadata/record_cache.h"

namespace lhrs {
namespace {

constexpr size_t kMostCached = 32768;

}  // namespace

const RecordCache::Cached* RecordCache::find(const std::string& name) {
  const auto found = by_name_.find(name);
  if (found == by_name_.end() || found->second->doubtful) return nullptr;
  by_use_.splice(by_use_.begin(), by_use_, found->second);
  return &found->second->cached;
}

const RecordCache::Cached* RecordCache::find_leased(const std::string& name, Time now) {
  const Cached* cached = has_leases(now) ? find(name) : nullptr;
  return cached != nullptr && now < cached->leased_until ? cached : nullptr;
}

Version RecordCache::remember(Version version, Moment sent) {
  const Kind kind{version.key.name.front()};
  // Large or seldom used records would only push out the others.
  if (kind != Kind::kInode && kind != Kind::kEntry && kind != Kind::kLocks) return version;
  bool doubtful = false;
  // Of two requests that were under way together, either may have reached the bucket first.
  // Otherwise the later one counts even with a lower revision, as it has after a power cut.
  if (const auto found = by_name_.find(version.key.name);
      found != by_name_.end() && found->second->arrived > sent.tick) {
    const Version& other = found->second->cached.version;
    const bool ordered = kind == Kind::kInode && version.content && other.content;
    if (ordered && revision_of(version) <= revision_of(other)) return other;
    doubtful = found->second->doubtful || (!ordered && version.stored != other.stored);
  }
  forget(version.key.name);
  const Time leased_until =
      sent.lease > 0s && !version.has_intent ? sent.time + sent.lease : Time();
  leased_until_ = std::max(leased_until_, leased_until);
  by_use_.push_front({{version, sent.time, sent.tick, leased_until}, ++ticks_, doubtful});
  by_name_[version.key.name] = by_use_.begin();
  if (by_use_.size() > kMostCached) forget(by_use_.back().cached.version.key.name);
  return version;
}

void RecordCache::forget(const std::string& name) {
  if (const auto entry = by_name_.extract(name)) by_use_.erase(entry.mapped());
}

void RecordCache::forget_all() {
  by_name_.clear();
  by_use_.clear();
}

}  // namespace lhrs

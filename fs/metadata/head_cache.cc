#include "fs/metadata/head_cache.h"

namespace lhrs {
namespace {

constexpr uint64_t kMostHeadBytes = 32 * kMiB;
constexpr uint64_t kWeightOfASlot = 256;

}  // namespace

std::optional<Bytes> HeadCache::find(InodeId id, const pb::Head& head) {
  if (head.length() == 0) return Bytes();
  const auto found = by_inode_.find(id);
  if (found == by_inode_.end() || found->second->checksum != head.checksum()) return std::nullopt;
  by_use_.splice(by_use_.begin(), by_use_, found->second);
  return found->second->bytes;
}

void HeadCache::remember(InodeId id, uint64_t checksum, Bytes bytes) {
  forget(id);
  weight_ += bytes.size() + kWeightOfASlot;
  by_use_.push_front({id, checksum, std::move(bytes)});
  by_inode_[id] = by_use_.begin();
  while (weight_ > kMostHeadBytes) forget(by_use_.back().id);
}

void HeadCache::forget(InodeId id) {
  const auto entry = by_inode_.extract(id);
  if (entry.empty()) return;
  weight_ -= entry.mapped()->bytes.size() + kWeightOfASlot;
  by_use_.erase(entry.mapped());
}

}  // namespace lhrs

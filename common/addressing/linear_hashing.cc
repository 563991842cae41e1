#include "common/addressing/linear_hashing.h"

#include <algorithm>
#include <bit>

namespace lhrs {

uint32_t FileImage::level() const { return std::bit_width(buckets_ / initial_) - 1; }

uint32_t FileImage::level_of(BucketId bucket) const {
  const bool split = bucket < split_pointer() || raw(bucket) >= initial_ << level();
  return level() + (split ? 1 : 0);
}

BucketId FileImage::address(uint64_t hash) const {
  const BucketId bucket = hash_at_level(hash, level(), initial_);
  return bucket < split_pointer() ? hash_at_level(hash, level() + 1, initial_) : bucket;
}

void FileImage::adjust(BucketId first, uint32_t its_level) {
  if (its_level == 0) return;
  const uint32_t round = initial_ << (its_level - 1);
  buckets_ = std::max(buckets_, round + raw(first) % round + 1);
}

BucketId hash_at_level(uint64_t hash, uint32_t level, uint32_t initial) {
  return BucketId{static_cast<uint32_t>(hash % (uint64_t{initial} << level))};
}

BucketId next_hop(uint64_t hash, BucketId bucket, uint32_t level, uint32_t initial) {
  const BucketId guess = hash_at_level(hash, level, initial);
  if (guess == bucket || level == 0) return guess;
  // The first guess may lie beyond the end of the file.
  const BucketId cautious = hash_at_level(hash, level - 1, initial);
  return bucket < cautious && cautious < guess ? cautious : guess;
}

std::vector<ScanTarget> scan_children(ScanTarget assumed, uint32_t level, uint32_t initial) {
  std::vector<ScanTarget> children;
  for (uint32_t step = assumed.level; step < level; ++step) {
    children.push_back({BucketId{raw(assumed.bucket) + (initial << step)}, step + 1});
  }
  return children;
}

}  // namespace lhrs

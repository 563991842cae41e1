#pragma once

#include <cstdint>
#include <vector>

#include "common/base/ids.h"

namespace lhrs {

// The state of an LH* file, or a client's image of it: the two differ only in being up to date.
// A file starts with `initial` buckets, and h_j(c) = c mod (initial * 2^j).
class FileImage {
 public:
  FileImage(uint32_t initial, uint32_t buckets) : initial_(initial), buckets_(buckets) {}

  uint32_t buckets() const { return buckets_; }
  uint32_t level() const;
  BucketId split_pointer() const { return BucketId{buckets_ - (initial_ << level())}; }
  uint32_t level_of(BucketId bucket) const;

  // A1.
  BucketId address(uint64_t hash) const;
  // A3, from the bucket that the client addressed first. A late message cannot shrink the image.
  void adjust(BucketId first, uint32_t its_level);

 private:
  uint32_t initial_;
  uint32_t buckets_;
};

// A volume counts levels from one bucket, so that they do not depend on the group size.
BucketId hash_at_level(uint64_t hash, uint32_t level, uint32_t initial = 1);

// A2: the bucket itself if it owns the hash, and otherwise the next one to ask.
BucketId next_hop(uint64_t hash, BucketId bucket, uint32_t level, uint32_t initial = 1);

struct ScanTarget {
  BucketId bucket;
  uint32_t level;
};

// A4: the buckets that have split off one which was thought to be at `assumed.level`. A scan is
// complete when every bucket named by this has answered.
std::vector<ScanTarget> scan_children(ScanTarget assumed, uint32_t level, uint32_t initial = 1);

}  // namespace lhrs

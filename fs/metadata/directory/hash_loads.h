#pragma once

#include "fs/metadata/layout.h"

namespace lhrs {

// Chooses the hashes of directories and shards. With its parent's, operations on both are one
// write. But one hash never splits, so a mount passes it on only until it has made so many inodes
// under it.
class HashLoads {
 public:
  explicit HashLoads(Runtime& runtime) : runtime_(runtime) {}

  uint64_t for_directory(const NamePlace& place) {
    const uint64_t own = hash_of(place.shard);
    return place.directory != kRootInode && load(own) < limit_ ? own : draw();
  }
  uint64_t draw() {
    // Those below are the volume's and the root's.
    const uint64_t hash = std::max<uint64_t>(hash_of(InodeId{runtime_.random()}), 2);
    load(hash) = 0;
    return hash;
  }
  // Its directories were filled long after they were made, or their files have moved away.
  bool is_overfull(uint64_t hash) { return load(hash) >= 4 * limit_; }
  // For a while, it no longer counts as that.
  void postpone(uint64_t hash) { load(hash) = 4 * limit_ - divide_up(limit_, 32); }

  void note_made(InodeId id, uint32_t mode) { load(hash_of(id)) += weight(mode); }
  void note_removed(InodeId id, uint32_t mode) {
    uint64_t& left = load(hash_of(id));
    left -= std::min(left, weight(mode));
  }

 private:
  static constexpr size_t kMostRemembered = 65536;

  // A directory's files are yet to come.
  static uint64_t weight(uint32_t mode) { return S_ISDIR(mode) ? 4 : 1; }
  // It cannot know how many others have made there, so it leaves itself an eighth.
  uint64_t& load(uint64_t hash) {
    if (loads_.size() >= kMostRemembered) loads_.clear();
    return loads_.try_emplace(hash, limit_ - limit_ / 8).first->second;
  }

  Runtime& runtime_;
  uint64_t limit_ = runtime_.limits().inodes_per_hash;
  std::unordered_map<uint64_t, uint64_t> loads_;
};

}  // namespace lhrs

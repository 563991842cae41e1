#pragma once

#include "fs/metadata/layout.h"

namespace lhrs {

// Chooses the hash of a new directory. With its parent's, operations on both are one write. But one
// hash never splits, so a mount passes it on only until it has made so many inodes under it.
class DirectoryHashes {
 public:
  explicit DirectoryHashes(Runtime& runtime) : runtime_(runtime) {}

  uint64_t choose(InodeId parent) {
    if (parent != kRootInode && room(hash_of(parent)) > 0) return hash_of(parent);
    const uint64_t hash = hash_of(InodeId{runtime_.random()});
    room(hash) = kInodesUnderOwnHash;
    return hash;
  }
  void note_inode(InodeId id, bool is_directory) {
    uint32_t& left = room(hash_of(id));
    left -= std::min(left, is_directory ? kInodesPerDirectory : 1);
  }

 private:
  static constexpr uint32_t kInodesUnderOwnHash = 8192;
  // It cannot know how many others have made there.
  static constexpr uint32_t kInodesUnderOtherHash = 256;
  // Its files may come much later.
  static constexpr uint32_t kInodesPerDirectory = 16;
  static constexpr size_t kMostRemembered = 65536;

  uint32_t& room(uint64_t hash) {
    if (room_.size() >= kMostRemembered) room_.clear();
    return room_.try_emplace(hash, kInodesUnderOtherHash).first->second;
  }

  Runtime& runtime_;
  std::unordered_map<uint64_t, uint32_t> room_;
};

}  // namespace lhrs

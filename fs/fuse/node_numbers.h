#pragma once

#include "common/coding/checksum.h"
#include "fs/metadata/layout.h"

namespace lhrs {

// The numbers by which the kernel knows the inodes of one tree. Its root is 1. The files of a
// snapshot differ from the live ones in these too, or `diff` and `cp` would take them for the same.
class NodeNumbers {
 public:
  // That of `.snapshots`. All below it have this bit, and no inode does.
  static constexpr uint64_t kSnapshotFolder = uint64_t{1} << 63;

  static NodeNumbers with_root(InodeId root) { return {root, 0}; }
  static NodeNumbers of_snapshot(uint64_t era) {
    return {kRootInode, hash_number(era) | kSnapshotFolder};
  }

  uint64_t node(InodeId id) const { return raw(swapped(id)) ^ mask_; }
  InodeId inode(uint64_t node) const { return swapped(InodeId{node ^ mask_}); }
  // For `stat`.
  uint64_t shown(InodeId id) const { return raw(id) ^ mask_; }
  InodeId root() const { return root_; }

 private:
  NodeNumbers(InodeId root, uint64_t mask) : root_(root), mask_(mask) {}

  InodeId swapped(InodeId id) const {
    if (id == root_) return kRootInode;
    return id == kRootInode ? root_ : id;
  }

  InodeId root_;
  uint64_t mask_;
};

}  // namespace lhrs

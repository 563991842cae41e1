#pragma once

#include <list>

#include "fs/metadata/layout.h"

namespace lhrs {

// The content of small files, as last written or read. It goes by checksum, so what it returns for
// an inode is right, however old either of them is.
class HeadCache {
 public:
  std::optional<Bytes> find(InodeId id, const pb::Head& head);
  void remember(InodeId id, uint64_t checksum, Bytes bytes);

 private:
  struct Slot {
    InodeId id{};
    uint64_t checksum = 0;
    Bytes bytes;
  };

  void forget(InodeId id);

  std::list<Slot> by_use_;
  std::unordered_map<InodeId, std::list<Slot>::iterator> by_inode_;
  uint64_t weight_ = 0;
};

inline Key head_key(InodeId id) { return key_of(Kind::kHead, id); }
// No byte of the file lies in a block.
inline bool is_all_head(const pb::Inode& inode) { return inode.size() <= inode.head().capacity(); }

}  // namespace lhrs

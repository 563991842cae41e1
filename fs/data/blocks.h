#pragma once

#include "fs/data/block_map.h"

namespace lhrs {

// Bytes to write into one block, or a number of them to clear.
struct BlockChange {
  uint64_t block = 0;
  uint32_t offset = 0;
  Bytes bytes;
  uint32_t cleared = 0;
  bool unless_newer = false;  // kOutdated if the block was written after a later truncation
};

// The block records of one file, as of one state of its inode. A block carries the truncation
// generation in which it was last written, and later truncations hide its end until it is reaped.
class Blocks {
 public:
  struct Stored {
    uint32_t length = 0;  // that is not cut off
    bool stale = false;   // it has bytes that are
    bool lost = false;
    Rank rank{};
  };

  struct Piece {
    Bytes bytes;
    bool newer = false;  // it was written after a truncation that this state does not know
  };

  Blocks(Client& client, InodeId id, const pb::Inode& inode);

  const BlockMap& map() const { return map_; }
  uint32_t block_size() const { return map_.block_size(); }
  // No block has this number or a higher one.
  uint64_t reach() const { return reach_; }
  uint32_t visible_length(uint64_t block, uint64_t tag, uint32_t length) const;

  // Shorter than asked where the block ends; zeros follow.
  Task<Result<Bytes>> read(uint64_t block, uint32_t offset, uint32_t length) const;
  Task<Result<Piece>> read_piece(uint64_t block, uint32_t offset, uint32_t length) const;
  // Its cost follows the blocks that exist, not the width of the range. No power cut changes a
  // `durable` answer.
  Task<Result<std::map<uint64_t, Stored>>> list(uint64_t first, uint64_t end,
                                                bool durable = false) const;

  // As if the head were a part of block 0.
  Task<Result<std::map<uint64_t, Stored>>> list_with_head(uint64_t first, uint64_t end) const;
  Task<Status> change(BlockChange change, Effects& effects, bool sync = false) const;
  // Removes what truncations have cut off, or everything. It is on disk afterwards.
  Task<Result<int64_t>> reap(bool everything) const;
  // Whoever wrote the blocks.
  Task<Status> sync() const;

 private:
  Task<Status> remove(std::map<uint64_t, Stored> blocks, bool everything, Effects& effects) const;

  Client& client_;
  BlockMap map_;
  uint64_t generation_;
  uint64_t reach_;
  uint64_t first_unreaped_;
  uint32_t head_length_;
  std::vector<pb::Truncation> truncations_;
};

// Erases records of `blocks` that seem to share a bucket.
Task<Status> erase_blocks(Client& client, std::vector<Key> keys, bool sync, Effects& effects);

inline constexpr size_t kBlocksAtOnce = 16;

}  // namespace lhrs

#pragma once

#include "fs/metadata/layout.h"

namespace lhrs {

Key block_key(InodeId id, uint64_t block);
inline InodeId inode_of_block(const Key& key) { return InodeId{number_at(key.name, 0)}; }
inline uint64_t number_of_block(const Key& key) { return number_at(key.name, 8); }

// The names from one block up to, but without, another.
pb::NameRange block_range(const Key& from, const Key& to);

// Where the bytes of one file lie: in which block, under which key, and in which bucket.
class BlockMap {
 public:
  BlockMap(const Client& client, InodeId id) : client_(client), id_(id) {}

  uint32_t block_size() const { return client_.settings().block_size(); }
  uint64_t block_at(uint64_t offset) const { return offset / block_size(); }
  uint64_t start_of(uint64_t block) const { return block * block_size(); }
  // Those that a file of this size can have.
  uint64_t blocks_in(uint64_t size) const { return divide_up(size, block_size()); }
  // Where the run of blocks starts that shares a group with the one at this offset.
  uint64_t start_of_stripe(uint64_t offset) const {
    return round_down(offset, uint64_t{block_size()} * client_.settings().group_size());
  }

  Key key(uint64_t block) const { return block_key(id_, block); }
  // By the client's image, so the bucket may forward a request for it.
  BucketId bucket(uint64_t block) const {
    return client_.bucket_of(FileId::kBlocks, key(block).hash);
  }
  // Asking every bucket once costs less than asking for each of so many blocks.
  bool outnumber_buckets(uint64_t blocks) const {
    return blocks > client_.image(FileId::kBlocks).buckets();
  }

 private:
  const Client& client_;
  InodeId id_;
};

}  // namespace lhrs

#pragma once

#include <bit>

#include "fs/metadata/layout.h"

namespace lhrs {

// How a directory or shard that takes no more names divides its offsets among the shards below it.

inline uint32_t shard_bits(const pb::Inode& sealed) {
  return std::bit_width(static_cast<uint32_t>(sealed.shards().ids_size()) / 2);
}

// Of the offsets that one of them has, the logarithm.
inline uint32_t shard_width(const pb::Inode& sealed) {
  return kOffsetBits - std::min(kOffsetBits, sealed.shard_level() + shard_bits(sealed));
}

inline uint64_t shard_number(const pb::Inode& sealed, uint64_t offset) {
  return (offset - std::min(offset, kFirstEntryOffset)) >> shard_width(sealed);
}

inline int shard_index(const pb::Inode& sealed, uint64_t offset) {
  return static_cast<int>(shard_number(sealed, offset) % (uint64_t{1} << shard_bits(sealed)));
}

inline std::optional<InodeId> shard_for(const pb::Inode& inode, uint64_t offset) {
  const uint64_t id =
      inode.shards().ids().empty() ? 0 : inode.shards().ids(shard_index(inode, offset));
  return id == 0 ? std::nullopt : std::optional(InodeId{id});
}

inline uint64_t end_of_shard(const pb::Inode& sealed, uint64_t offset) {
  return ((shard_number(sealed, offset) + 1) << shard_width(sealed)) + kFirstEntryOffset;
}

}  // namespace lhrs

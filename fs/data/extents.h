#pragma once

#include <map>

#include "fs/data/blocks.h"

namespace lhrs {

// Written ranges of a file. A later write covers an earlier one.
class Extents {
 public:
  void add(uint64_t offset, Bytes bytes);
  // Lays the other's ranges over these.
  void add(const Extents& later, uint64_t from = 0, uint64_t to = UINT64_MAX);

  bool empty() const { return extents_.empty(); }
  // Gives away all from the offset on.
  Extents take_from(uint64_t offset);
  uint64_t end() const;
  // An estimate of the memory that is held, with what later writes have covered.
  uint64_t weight() const { return weight_; }

  bool touches(uint64_t from, uint64_t to) const;
  void copy_to(ByteSpan out, uint64_t offset) const;
  // One for each unbroken run within a block.
  std::vector<BlockChange> changes(uint32_t block_size) const;

 private:
  using Map = std::map<uint64_t, Bytes>;
  Map::const_iterator first_ending_after(uint64_t offset) const;

  Map extents_;
  uint64_t weight_ = 0;
};

}  // namespace lhrs

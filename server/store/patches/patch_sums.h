#pragma once

#include "server/store/patches/patch_journal.h"

namespace lhrs {

// What the patches that a crash has left add to the pages of one record.
class PatchSums {
 public:
  // `size` is that of the record's slot.
  PatchSums(const PatchJournal::Left& left, const ShareLayout& layout, size_t size);

  // Adds to a page what it lacks. A destaging may have reached it wholly, in some sectors, or up to
  // some byte, and its hash tells which. Its CRC could not: that stays the same when a program
  // rewrites a structure which ends in a CRC of its own. False if none of these gives the hash.
  bool bring_up(ByteSpan page, uint32_t number) const;

 private:
  Bytes first_;
  Bytes later_;
  std::map<uint32_t, uint64_t> hashes_;
};

}  // namespace lhrs

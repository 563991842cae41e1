#pragma once

#include <span>

#include "common/runtime/disk.h"

namespace lhrs {

// A batch of the log may rely on bytes of a file that are not synced yet. It then carries a claim:
// their place and their hash. A power cut must keep a prefix of the batches, so the log ends before
// the first batch whose bytes are not there. Once the files are synced, a later batch confirms the
// claims, and they are never checked again.
class Claims {
 public:
  // The first byte of the keys of claims and confirmations, which are in the log alone.
  static constexpr char kKey = 'v';

  // The caller writes the batch at once.
  void add(WriteBatch& batch, const std::string& file, uint64_t offset, const Bytes& bytes);
  uint64_t made() const { return made_; }
  bool all_confirmed() const { return confirmed_ == made_; }
  // The first so many are on disk.
  WriteBatch confirm(uint64_t count);

  // How many of these batches have their bytes. It writes those again, since after a failed sync
  // the system may show bytes that it will never write.
  static size_t count_sound(Disk& disk, std::span<const WriteBatch> batches);

 private:
  uint64_t made_ = 0;
  uint64_t confirmed_ = 0;
};

}  // namespace lhrs

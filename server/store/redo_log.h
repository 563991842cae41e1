#pragma once

#include "common/runtime/disk.h"
#include "server/store/shared_sync.h"

namespace lhrs {

// Batches in the order of their writing, in numbered segments that take turns in a disk's two
// logs. Each record's checksum is seeded with the last one's, so what is left of an older segment,
// or beyond a torn write, is never taken for a continuation. A value that is a slice of an
// earlier one in its batch is not written again.
class RedoLog {
 public:
  struct Start {
    uint64_t segment = 0;
    uint64_t seed = 0;
  };

  RedoLog(Runtime& runtime, Disk& disk);

  // Before any writing. Up to `most` batches of the segment, which are then the log's end. None if
  // it does not exist.
  std::vector<WriteBatch> replay(Start start, size_t most = SIZE_MAX);
  // Where the segment after the current one starts.
  Start next() const { return {segment_ + 1, last_checksum_}; }
  // It takes the place of the segment before the current one, which must not be needed any more.
  void begin_segment(const WriteBatch& first);
  void append(const WriteBatch& batch);
  Task<> sync() { return sync_(); }
  const SharedSync& syncs() const { return sync_; }

  uint64_t segment_size() const { return size_; }
  // The previous segment must not be needed any more.
  void shrink();

 private:
  void append(const WriteBatch& batch, uint64_t mark);
  Task<> sync_once();

  Runtime& runtime_;
  Disk& disk_;
  uint64_t segment_ = 0;
  uint64_t size_ = 0;
  uint64_t last_checksum_ = 0;
  uint64_t salt_ = 0;  // the checksum of the segment's first record
  uint64_t synced_segment_ = 0;
  uint64_t synced_size_ = 0;
  std::string record_;
  SharedSync sync_;
};

}  // namespace lhrs

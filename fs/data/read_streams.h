#pragma once

#include <cstdint>
#include <vector>

namespace lhrs {

// Finds the sequential streams among the reads of a file, and says how far to read ahead of each.
class ReadStreams {
 public:
  // Returns the offset up to which to fetch, or 0 for a read that continues no stream.
  uint64_t note(uint64_t offset, uint64_t end, uint32_t block_size);
  // Some stream is in this range, or is expected there.
  bool expects(uint64_t from, uint64_t to) const;
  uint64_t reads() const { return reads_; }

 private:
  struct Stream {
    uint64_t offset = 0;  // of its last read
    uint64_t end = 0;
    uint64_t horizon = 0;
    uint64_t streak = 0;     // bytes that it has read in a row
    uint64_t last_read = 0;  // counted over all streams
  };

  // The last to be read is at the end. A read from the start of a file begins a stream at once.
  std::vector<Stream> streams_{1};
  uint64_t reads_ = 0;
};

}  // namespace lhrs

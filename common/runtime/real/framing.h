#pragma once

#include <optional>

#include "common/base/bytes.h"
#include "common/base/result.h"

namespace lhrs {

// The header and the lengths of the parts. The parts follow it. The layout is in docs/formats.md.
std::string frame_prefix(const Parts& frame);

// Cuts a stream into frames.
class FrameReader {
 public:
  // A longer frame is an error.
  void limit_frames(size_t bytes) { limit_ = bytes; }

  // Where the next bytes go, once `next` has no more frames. The rest of a long frame goes straight
  // into its own buffer.
  ByteSpan room() const;
  void filled(size_t count);
  // Empty until a frame is complete. After an error the stream is of no use.
  Result<Parts> next();

 private:
  static constexpr size_t kInputSize = 32 * kKiB;

  Status begin_frame();

  size_t limit_ = 0;
  Bytes input_ = Bytes::uninitialized(kInputSize);
  size_t begin_ = 0;
  size_t end_ = 0;
  uint64_t parts_ = 0;
  Bytes body_;
  size_t body_filled_ = 0;
};

}  // namespace lhrs

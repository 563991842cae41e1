#pragma once

#include "common/base/bytes.h"
#include "common/base/result.h"

namespace lhrs {

// The layout of a frame on a TCP stream is in docs/formats.md.
inline constexpr size_t kFrameHeaderSize = 12;

struct FrameHeader {
  uint32_t parts = 0;
  uint32_t body_size = 0;
};

// The header and the lengths of the parts. The parts follow it.
std::string frame_prefix(const Parts& frame);
Result<FrameHeader> parse_frame_header(std::string_view header, size_t limit);
Result<Parts> parse_frame_body(const FrameHeader& header, const Bytes& body);

}  // namespace lhrs

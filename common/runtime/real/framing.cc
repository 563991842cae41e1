#include "common/runtime/real/framing.h"

#include <fmt/format.h>

namespace lhrs {
namespace {

constexpr std::string_view kMagic = "LHR";
constexpr uint64_t kFrameVersion = 1;
constexpr size_t kLengthSize = 4;
constexpr uint32_t kMostParts = 1 << 16;

Error garbled() { return invalid("garbled frame; only lhrsfs programs may use this port"); }

}  // namespace

std::string frame_prefix(const Parts& frame) {
  std::string prefix(kMagic);
  append_number(prefix, kFrameVersion, 1);
  append_number(prefix, frame.size(), kLengthSize);
  append_number(prefix, frame.size() * kLengthSize + total_size(frame), kLengthSize);
  for (const Bytes& part : frame) append_number(prefix, part.size(), kLengthSize);
  return prefix;
}

Result<FrameHeader> parse_frame_header(std::string_view header, size_t limit) {
  if (!header.starts_with(kMagic)) return garbled();
  if (const uint64_t version = number_at(header, 3, 1); version != kFrameVersion) {
    return invalid(
        fmt::format("the peer sends frames of version {}, not {}; upgrade the older side", version,
                    kFrameVersion));
  }
  const FrameHeader parsed{static_cast<uint32_t>(number_at(header, 4, kLengthSize)),
                           static_cast<uint32_t>(number_at(header, 8, kLengthSize))};
  if (parsed.body_size > limit) {
    return invalid(fmt::format("a frame of {} bytes is over the limit of {}; send less at once",
                               parsed.body_size, limit));
  }
  if (parsed.parts == 0 || parsed.parts > kMostParts ||
      parsed.parts * kLengthSize > parsed.body_size) {
    return garbled();
  }
  return parsed;
}

Result<Parts> parse_frame_body(const FrameHeader& header, const Bytes& body) {
  Parts parts;
  parts.reserve(header.parts);
  uint64_t offset = header.parts * kLengthSize;
  for (size_t i = 0; i < header.parts; ++i) {
    const uint64_t length = number_at(body.text(), i * kLengthSize, kLengthSize);
    parts.push_back(body.slice(offset, length));
    offset += length;
  }
  if (offset != body.size()) return garbled();
  return parts;
}

}  // namespace lhrs

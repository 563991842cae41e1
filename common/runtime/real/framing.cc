#include "common/runtime/real/framing.h"

#include <fmt/format.h>

#include <cstring>
#include <utility>

namespace lhrs {
namespace {

constexpr std::string_view kMagic = "LHR";
constexpr uint64_t kFrameVersion = 1;
constexpr size_t kLengthSize = 4;
constexpr size_t kFrameHeaderSize = 12;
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

ByteSpan FrameReader::room() const {
  return body_.empty() ? input_.span().subspan(end_) : body_.span().subspan(body_filled_);
}

void FrameReader::filled(size_t count) { (body_.empty() ? end_ : body_filled_) += count; }

Status FrameReader::begin_frame() {
  const std::string_view header = input_.text().substr(begin_, kFrameHeaderSize);
  if (!header.starts_with(kMagic)) return garbled();
  if (const uint64_t version = number_at(header, 3, 1); version != kFrameVersion) {
    return invalid(
        fmt::format("the peer sends frames of version {}, not {}; upgrade the older side", version,
                    kFrameVersion));
  }
  parts_ = number_at(header, 4, kLengthSize);
  const uint64_t size = number_at(header, 8, kLengthSize);
  if (size > limit_)
    return invalid(fmt::format("a frame of {} bytes is over the limit of {}; send less at once",
                               size, limit_));
  if (parts_ == 0 || parts_ > kMostParts || parts_ * kLengthSize > size) return garbled();
  begin_ += kFrameHeaderSize;
  body_ = Bytes::uninitialized(size);
  body_filled_ = std::min(end_ - begin_, body_.size());
  std::memcpy(body_.data(), input_.data() + begin_, body_filled_);
  begin_ += body_filled_;
  return Ok{};
}

Result<Parts> FrameReader::next() {
  Parts parts;
  if (body_.empty() && end_ - begin_ >= kFrameHeaderSize) TRY(begin_frame());
  if (body_.empty() || body_filled_ < body_.size()) {
    std::memmove(input_.data(), input_.data() + begin_, end_ - begin_);
    end_ -= std::exchange(begin_, 0);
    return parts;
  }
  const Bytes body = std::exchange(body_, {});
  parts.reserve(parts_);
  uint64_t offset = parts_ * kLengthSize;
  for (size_t i = 0; i < parts_; ++i) {
    const uint64_t length = number_at(body.text(), i * kLengthSize, kLengthSize);
    parts.push_back(body.slice(offset, length));
    offset += length;
  }
  if (offset != body.size()) return garbled();
  return parts;
}

}  // namespace lhrs

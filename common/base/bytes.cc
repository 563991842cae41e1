#include "common/base/bytes.h"

#include <algorithm>
#include <array>
#include <cstring>

#include "common/base/result.h"

namespace lhrs {

Bytes Bytes::uninitialized(size_t size) {
  Bytes bytes;
  if (size == 0) return bytes;
  // make_shared_for_overwrite would visit every byte when the buffer is freed.
  bytes.data_ = {static_cast<uint8_t*>(::operator new(size)),
                 [](uint8_t* memory) { ::operator delete(memory); }};
  bytes.size_ = size;
  return bytes;
}

Bytes Bytes::zeros(size_t size) {
  Bytes bytes = uninitialized(size);
  std::ranges::fill(bytes.span(), uint8_t{0});
  return bytes;
}

Bytes Bytes::copy_of(ByteView bytes) {
  Bytes copy = uninitialized(bytes.size());
  copy_overlap(bytes, 0, copy.span(), 0);
  return copy;
}

Bytes Bytes::copy_of(std::string_view text) { return copy_of(view_of(text)); }

Bytes Bytes::slice(size_t offset, size_t length) const {
  Bytes part;
  if (offset >= size_ || length == 0) return part;
  part.data_ = {data_, data() + offset};
  part.size_ = std::min(length, size_ - offset);
  return part;
}

size_t total_size(const Parts& parts) {
  size_t total = 0;
  for (const Bytes& part : parts) total += part.size();
  return total;
}

void copy_overlap(ByteView from, uint64_t from_offset, ByteSpan to, uint64_t to_offset) {
  const uint64_t begin = std::max(from_offset, to_offset);
  const uint64_t end = std::min(from_offset + from.size(), to_offset + to.size());
  if (begin < end) std::memcpy(&to[begin - to_offset], &from[begin - from_offset], end - begin);
}

void xor_into(ByteView from, ByteSpan to) {
  require(from.size() <= to.size());
  for (size_t i = 0; i < from.size(); ++i) to[i] ^= from[i];
}

void xor_overlap(ByteView from, uint64_t from_offset, ByteSpan to, uint64_t to_offset) {
  const uint64_t begin = std::max(from_offset, to_offset);
  const uint64_t end = std::min(from_offset + from.size(), to_offset + to.size());
  if (begin < end)
    xor_into(from.subspan(begin - from_offset, end - begin), to.subspan(begin - to_offset));
}

ByteView without_trailing_zeros(ByteView bytes) {
  size_t size = bytes.size();
  for (uint64_t word = 0; size >= sizeof word; size -= sizeof word) {
    std::memcpy(&word, &bytes[size - sizeof word], sizeof word);
    if (word != 0) break;
  }
  while (size > 0 && bytes[size - 1] == 0) --size;
  return bytes.first(size);
}

void append_number(std::string& key, uint64_t number, size_t width) {
  std::array<char, sizeof number> digits{};
  for (size_t i = digits.size(); i-- > 0; number >>= 8) digits[i] = static_cast<char>(number);
  key.append(digits.data() + digits.size() - width, width);
}

uint64_t number_at(std::string_view key, size_t offset, size_t width) {
  uint64_t number = 0;
  for (const char byte : key.substr(std::min(offset, key.size()), width)) {
    number = number << 8 | static_cast<uint8_t>(byte);
  }
  return number;
}

std::string prefix_end(std::string prefix) {
  while (!prefix.empty() && prefix.back() == '\xff') prefix.pop_back();
  if (!prefix.empty()) prefix.back() = static_cast<char>(static_cast<uint8_t>(prefix.back()) + 1);
  return prefix;
}

}  // namespace lhrs

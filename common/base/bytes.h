#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace lhrs {

inline constexpr uint64_t kKiB = 1024;
inline constexpr uint64_t kMiB = 1024 * kKiB;
inline constexpr uint64_t kGiB = 1024 * kMiB;

using ByteSpan = std::span<uint8_t>;
using ByteView = std::span<const uint8_t>;

// A slice of a shared buffer. Only the maker of a buffer writes to it, before sharing it.
class Bytes {
 public:
  Bytes() = default;
  static Bytes uninitialized(size_t size);
  static Bytes zeros(size_t size);
  static Bytes copy_of(ByteView bytes);
  static Bytes copy_of(std::string_view text);

  uint8_t* data() const { return data_.get(); }
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  ByteSpan span() const { return {data(), size_}; }
  std::string_view text() const { return {reinterpret_cast<const char*>(data()), size_}; }
  // Both arguments are clamped to the buffer.
  Bytes slice(size_t offset, size_t length = SIZE_MAX) const;

 private:
  std::shared_ptr<uint8_t> data_;
  size_t size_ = 0;
};

// Payloads that travel beside a message.
using Parts = std::vector<Bytes>;

size_t total_size(const Parts& parts);
inline ByteView view_of(std::string_view text) {
  return {reinterpret_cast<const uint8_t*>(text.data()), text.size()};
}
inline std::string_view text_of(ByteView bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

// Copies the overlap of two buffers that lie at the given offsets of one address space.
void copy_overlap(ByteView from, uint64_t from_offset, ByteSpan to, uint64_t to_offset);
void xor_into(ByteView from, ByteSpan to);
void xor_overlap(ByteView from, uint64_t from_offset, ByteSpan to, uint64_t to_offset);
ByteView without_trailing_zeros(ByteView bytes);
inline Bytes trimmed(const Bytes& bytes) {
  return bytes.slice(0, without_trailing_zeros(bytes.span()).size());
}

// Big-endian, so that keys sort by number.
void append_number(std::string& key, uint64_t number, size_t width = 8);
uint64_t number_at(std::string_view key, size_t offset, size_t width = 8);
// The least key above all that start with `prefix`; empty if there is none.
std::string prefix_end(std::string prefix);

constexpr uint64_t round_down(uint64_t value, uint64_t unit) { return value / unit * unit; }
constexpr uint64_t divide_up(uint64_t value, uint64_t unit) { return (value + unit - 1) / unit; }
constexpr uint64_t round_up(uint64_t value, uint64_t unit) { return divide_up(value, unit) * unit; }

template <class Message>
Bytes serialize(const Message& message) {
  Bytes bytes = Bytes::uninitialized(message.ByteSizeLong());
  message.SerializeWithCachedSizesToArray(bytes.data());
  return bytes;
}

template <class Message>
[[nodiscard]] bool parse(std::string_view text, Message& message) {
  return message.ParseFromArray(text.data(), static_cast<int>(text.size()));
}

}  // namespace lhrs

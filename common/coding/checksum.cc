#include "common/coding/checksum.h"

#include <isa-l/crc.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

namespace lhrs {

uint32_t crc32c(ByteView bytes) {
  return ~crc32_iscsi(const_cast<uint8_t*>(bytes.data()), static_cast<int>(bytes.size()), ~0U);
}

uint64_t hash_bytes(std::string_view bytes, uint64_t seed) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

uint64_t hash_number(uint64_t number) {
  std::string bytes;
  append_number(bytes, number);
  return hash_bytes(bytes);
}

uint64_t record_checksum(ByteView bytes, uint64_t offset, uint32_t page_size) {
  uint64_t sum = 0;
  for (size_t at = 0; at < bytes.size(); at += page_size) {
    const ByteView page =
        without_trailing_zeros(bytes.subspan(at, std::min<size_t>(page_size, bytes.size() - at)));
    if (!page.empty()) sum ^= XXH3_64bits_withSeed(page.data(), page.size(), offset + at);
  }
  return sum;
}

}  // namespace lhrs

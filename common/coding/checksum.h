#pragma once

#include "common/base/bytes.h"

namespace lhrs {

uint32_t crc32c(ByteView bytes);
uint64_t hash_bytes(std::string_view bytes, uint64_t seed = 0);
uint64_t hash_number(uint64_t number);

// The xor of a hash of each page, so that a change of some pages needs only those. Trailing zeros
// do not count. `offset` is that of `bytes` in the record, and a multiple of the page size.
uint64_t record_checksum(ByteView bytes, uint64_t offset, uint32_t page_size);

}  // namespace lhrs

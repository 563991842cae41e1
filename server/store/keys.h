#pragma once

#include <algorithm>
#include <bit>
#include <string>

#include "common/base/bytes.h"
#include "common/base/ids.h"

namespace lhrs {

// A node's own number for what it stores of one group. It is never used twice.
enum class ShelfId : uint32_t {};

// A rank is a size class, the logarithm of the record's room, and an index within the class.
inline constexpr int kRankIndexBits = 48;
constexpr Rank make_rank(uint32_t size_class, uint64_t index) {
  return Rank{uint64_t{size_class} << kRankIndexBits | index};
}
constexpr uint32_t class_of(Rank rank) { return raw(rank) >> kRankIndexBits; }
constexpr uint64_t index_of(Rank rank) { return raw(rank) & ((uint64_t{1} << kRankIndexBits) - 1); }
constexpr uint32_t capacity_of(Rank rank) { return 1U << class_of(rank); }
constexpr uint32_t class_for(uint32_t length, uint32_t page_size) {
  return std::bit_width(std::max(length, page_size / 16) - 1);
}

// The keys of a node's tables; docs/formats.md lists them.
namespace keys {

inline constexpr std::string_view kNode = "n";
inline constexpr std::string_view kMembers = "m";

enum class Kind : char {
  kTaken = 'b',
  kColumn = 'c',
  kDirty = 'd',
  kReceipt = 'e',
  kName = 'k',
  kLog = 'l',
  kPage = 'p',
  kRank = 'r',
  kDamaged = 'x',
};

inline std::string with(std::string key, uint64_t number, size_t width = 8) {
  append_number(key, number, width);
  return key;
}
inline std::string member(ShelfId shelf) { return with(std::string(kMembers), raw(shelf), 4); }
inline std::string shelf(ShelfId shelf) { return with("s", raw(shelf), 4); }
inline std::string of(ShelfId id, Kind kind) { return shelf(id) + static_cast<char>(kind); }
inline std::string of(ShelfId id, Kind kind, Rank rank) { return with(of(id, kind), raw(rank)); }
inline std::string of_column(ShelfId id, Kind kind, uint32_t column) {
  return with(of(id, kind), column, 1);
}
inline uint64_t last_number(std::string_view key) { return number_at(key, key.size() - 8); }

}  // namespace keys
}  // namespace lhrs

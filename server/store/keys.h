#pragma once

#include <string>

#include "common/addressing/ranks.h"
#include "common/base/bytes.h"

namespace lhrs {

// A node's own number for what it stores of one group. It is never used twice.
enum class ShelfId : uint32_t {};

// The keys of a node's tables; docs/formats.md lists them.
namespace keys {

inline constexpr std::string_view kNode = "n";
inline constexpr std::string_view kRoll = "o";
inline constexpr std::string_view kMembers = "m";
inline constexpr std::string_view kDroppedWrites = "w";

enum class Kind : char {
  kSlots = 'a',
  kTaken = 'b',
  kColumn = 'c',
  kReceipt = 'e',
  kAway = 'f',
  kHidden = 'h',
  kName = 'k',
  kRank = 'r',
  kDamaged = 'x',
};

// Those of the journal.
enum class Passing : char {
  kDirty = 'd',
  kGivenUp = 'g',
  kLog = 'l',
  kPage = 'p',
  kUnsynced = 'u',
};

inline std::string with(std::string key, uint64_t number, size_t width = 8) {
  append_number(key, number, width);
  return key;
}
inline std::string member(ShelfId shelf) { return with(std::string(kMembers), raw(shelf), 4); }
inline std::string shelf(ShelfId shelf) { return with("s", raw(shelf), 4); }
inline std::string journal(ShelfId shelf) { return with("j", raw(shelf), 4); }
inline std::string of(ShelfId id, Kind kind) { return shelf(id) + raw(kind); }
inline std::string of(ShelfId id, Passing kind) { return journal(id) + raw(kind); }
std::string of(ShelfId id, auto kind, Rank rank) { return with(of(id, kind), raw(rank)); }
std::string of_column(ShelfId id, auto kind, uint32_t column) {
  return with(of(id, kind), column, 1);
}
inline uint64_t last_number(std::string_view key) { return number_at(key, key.size() - 8); }

}  // namespace keys
}  // namespace lhrs

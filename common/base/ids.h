#pragma once

#include <compare>
#include <cstdint>
#include <type_traits>

namespace lhrs {

// Messages carry these as plain integers. They get their type where they are read.

// The LH* files of a volume. A scheme may keep the parity of `blocks` in a file of its own.
enum class FileId : uint8_t { kBlocks = 0, kNames = 1, kRecords = 2, kParity = 3 };
enum class BucketId : uint32_t {};
enum class NodeId : uint32_t {};
// Records of one rank in the data buckets of a group share their parity records.
enum class Rank : uint64_t {};
// The time for which one coordinator leads.
enum class Term : uint64_t {};
// The time for which one view of a group holds. It has the coordinator's term in the high half and
// a count in the low half, so none is used twice.
enum class Epoch : uint64_t {};
// A member's place in its group: the data buckets come first, then the parity buckets.
enum class Position : uint32_t {};
// Counts the Δ-records of one column, from 1.
enum class DeltaNumber : uint64_t {};

inline constexpr DeltaNumber kLastDelta{UINT64_MAX};
inline constexpr Rank kLastRank{UINT64_MAX};
inline constexpr uint32_t kFileCount = 4;
// Every volume is made with so many files. The record store is made on first use.
inline constexpr uint32_t kFirstFiles = 2;

template <class Id>
  requires std::is_enum_v<Id>
constexpr auto raw(Id id) {
  return static_cast<std::underlying_type_t<Id>>(id);
}

// For fmt, which then prints the number.
template <class Id>
  requires std::is_enum_v<Id>
constexpr auto format_as(Id id) {
  return raw(id);
}

constexpr DeltaNumber operator+(DeltaNumber number, uint64_t count) {
  return DeltaNumber{raw(number) + count};
}
constexpr uint64_t operator-(DeltaNumber later, DeltaNumber earlier) {
  return raw(later) - raw(earlier);
}
constexpr DeltaNumber& operator++(DeltaNumber& number) { return number = number + 1; }
constexpr Term term_of(Epoch epoch) { return Term{raw(epoch) >> 32}; }
constexpr Position data_position(uint32_t column) { return Position{column}; }
constexpr bool is_data(Position position, uint32_t group_size) {
  return raw(position) < group_size;
}

// Such a file has one bucket in each group, and no parity of its own.
constexpr bool holds_parity(FileId file) { return file == FileId::kParity; }

struct GroupId {
  FileId file{};
  uint32_t number = 0;
  uint32_t size = 0;
  auto operator<=>(const GroupId&) const = default;
};

// For Boost's hash tables, which mix it further.
constexpr uint64_t hash_value(GroupId group) {
  return uint64_t{group.number} << 32 | group.size << 8 | raw(group.file);
}

constexpr const char* name_of(FileId file) {
  if (file == FileId::kParity) return "parity";
  if (file == FileId::kRecords) return "records";
  return file == FileId::kBlocks ? "blocks" : "names";
}

}  // namespace lhrs

#pragma once

#include <cstdint>
#include <type_traits>

namespace lhrs {

enum class FileId : uint8_t { kBlocks = 0, kNames = 1, kRecords = 2, kParity = 3 };
enum class BucketId : uint32_t {};
enum class NodeId : uint32_t {};
enum class Rank : uint64_t {};
// The coordinator's term in the high half and a count in the low half, so never used twice.
enum class Epoch : uint64_t {};

inline constexpr uint32_t kFileCount = 4;
// Every volume is made with these. The record store is made on first use, and only lhg has the
// last.
inline constexpr uint32_t kFirstFiles = 2;

template <class Id>
  requires std::is_enum_v<Id>
constexpr auto raw(Id id) {
  return static_cast<std::underlying_type_t<Id>>(id);
}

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

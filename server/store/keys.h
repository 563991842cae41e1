#pragma once

#include <string>

#include "common/addressing/ranks.h"
#include "common/base/bytes.h"

namespace lhrs {

// A node's own number for what it stores of one group. It is never used twice.
enum class ShardId : uint32_t {};
// In place of a shard: the slots that all shards of a node draw from.
inline constexpr ShardId kPool{UINT32_MAX};

// The keys of a node's tables; docs/formats.md lists them.
namespace keys {

inline constexpr std::string_view kNode = "n";
inline constexpr std::string_view kNodeList = "o";
inline constexpr std::string_view kMembers = "m";
inline constexpr std::string_view kDroppedShards = "d";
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
  kSharers = 's',
  kEraChange = 't',
  kDamaged = 'x',
};

// Those of the journal.
enum class JournalKind : char {
  kDirty = 'd',
  kGivenUp = 'g',
  kLog = 'l',
  kProposal = 'o',
  kPage = 'p',
  kPatch = 'q',
  kUnsynced = 'u',
  kPayload = 'v',
};

inline std::string with(std::string key, uint64_t number, size_t width = 8) {
  append_number(key, number, width);
  return key;
}
inline std::string member(ShardId shard) { return with(std::string(kMembers), raw(shard), 4); }
inline std::string dropped(ShardId shard) {
  return with(std::string(kDroppedShards), raw(shard), 4);
}
inline std::string shard(ShardId shard) { return with("s", raw(shard), 4); }
inline std::string journal(ShardId shard) { return with("j", raw(shard), 4); }
inline std::string of(ShardId id, Kind kind) { return shard(id) + raw(kind); }
inline std::string of(ShardId id, JournalKind kind) { return journal(id) + raw(kind); }
std::string of(ShardId id, auto kind, Rank rank) { return with(of(id, kind), raw(rank)); }
std::string of_column(ShardId id, auto kind, uint32_t column) {
  return with(of(id, kind), column, 1);
}
inline uint64_t last_number(std::string_view key) { return number_at(key, key.size() - 8); }

}  // namespace keys
}  // namespace lhrs

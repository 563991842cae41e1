#include "tests/sim/slot_check.h"

#include "common/addressing/ranks.h"
#include "proto/disk.pb.h"
#include "server/store/keys.h"

namespace lhrs::sim {

Status check_slots(const Tables& tables) {
  std::map<Rank, int64_t> expected;
  tables.scan_prefix(keys::of(kPool, keys::Kind::kSlots), [&](auto key, auto word) {
    for (uint64_t bits = number_at(word, 0); bits != 0; bits &= bits - 1)
      ++expected[Rank{keys::last_number(key) + std::countr_zero(bits)}];
    return true;
  });
  tables.scan_prefix(keys::of(kPool, keys::Kind::kSharers), [&](auto key, auto count) {
    expected[Rank{keys::last_number(key)}] += static_cast<int64_t>(number_at(count, 0, 4));
    return true;
  });
  tables.scan_prefix(keys::of(kPool, keys::JournalKind::kGivenUp), [&](auto key, auto) {
    --expected[Rank{keys::last_number(key)}];
    return true;
  });
  const size_t kind_at = keys::shard(kPool).size();
  tables.scan_prefix("s", [&](std::string_view key, std::string_view stored) {
    if (key[kind_at] != raw(keys::Kind::kRank)) return true;
    if (const auto record = parse_stored<pb::RankRecord>(stored); record.slot_class() != 0)
      --expected[make_rank(record.slot_class(), record.slot())];
    return true;
  });
  for (const auto& [slot, missing] : expected) {
    if (missing > 0) return invalid("a slot will never be freed");
    if (missing < 0) return invalid("a slot could be freed or overwritten under a record");
  }
  return Ok{};
}

}  // namespace lhrs::sim

#include "server/store/patches/patch_journal.h"

#include "common/coding/checksum.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// It holds the homes. The key of a patch goes on with its round, a serial, its column, its offset,
// its first page, and the hash of each page.
std::string key_of(Place place) {
  return keys::of(place.shard, keys::JournalKind::kPatch, place.rank);
}
constexpr size_t kRoundAt = 8;  // after the rank
constexpr size_t kPatchColumnAt = kRoundAt + 8 + 4;
constexpr size_t kOffsetAt = kPatchColumnAt + 1;
constexpr size_t kPageAt = kOffsetAt + 4;
constexpr size_t kHashesAt = kPageAt + 2;

}  // namespace

bool PatchJournal::has(Place place) const {
  const auto next = rounds_.lower_bound({place, 0});
  return next != rounds_.end() && next->first.first == place;
}

void PatchJournal::add(WriteBatch& batch, Place place, std::string_view homes, const Patch& patch,
                       uint32_t offset, const Bytes& pages) {
  std::string key = key_of(place);
  if (!has(place)) batch.put(key, Bytes::copy_of(homes));
  append_number(key, round_);
  append_number(key, serial_++, 4);
  append_number(key, patch.column, 1);
  append_number(key, patch.offset, 4);
  append_number(key, offset / page_size_, 2);
  for (size_t at = 0; at < pages.size(); at += page_size_)
    append_number(key, hash_bytes(pages.text().substr(at, page_size_)));
  batch.put(std::move(key), patch.payload);
  rounds_[{place, round_}] += patch.payload.size();
  bytes_ += patch.payload.size();
}

void PatchJournal::fold(WriteBatch& batch, Place place, std::string_view homes) {
  if (!rounds_.contains({place, round_})) {
    erase(batch, place);
    return;
  }
  reached("record patched while it was destaged");
  forget(rounds_.lower_bound({place, 0}), rounds_.find({place, round_}));
  batch.erase_prefix(keys::with(key_of(place), round_ - 1));
  batch.put(key_of(place), Bytes::copy_of(homes));
}

void PatchJournal::erase(WriteBatch& batch, Place place) {
  if (!has(place)) return;
  forget(rounds_.lower_bound({place, 0}), rounds_.upper_bound({place, round_}));
  erase_left(batch, place);
}

void PatchJournal::erase_left(WriteBatch& batch, Place place) { batch.erase_prefix(key_of(place)); }

void PatchJournal::forget_shard(ShardId shard) {
  forget(rounds_.lower_bound({{shard, Rank{}}, 0}),
         rounds_.upper_bound({{shard, kLastRank}, round_}));
}

void PatchJournal::forget(Rounds::iterator from, Rounds::iterator to) {
  for (; from != to; from = rounds_.erase(from)) bytes_ -= from->second;
}

std::vector<PatchJournal::Left> PatchJournal::left_in(ShardId shard) const {
  std::vector<Left> left;
  uint64_t first_round = 0;
  const std::string prefix = keys::of(shard, keys::JournalKind::kPatch);
  tables_.scan_prefix(prefix, [&](std::string_view key, std::string_view value) {
    key.remove_prefix(prefix.size());
    const Rank rank{number_at(key, 0)};
    if (key.size() == kRoundAt) {
      left.push_back({rank, std::string(value)});
      return true;
    }
    if (key.size() <= kHashesAt || (key.size() - kHashesAt) % 8 != 0 || left.empty() ||
        left.back().rank != rank)
      throw DiskFailure(DiskFailure::Kind::kCorrupt, "a patch of the journal is garbled");
    Left& record = left.back();
    if (record.first.empty()) first_round = number_at(key, kRoundAt);
    (number_at(key, kRoundAt) == first_round ? record.first : record.later)
        .push_back({static_cast<uint32_t>(number_at(key, kPatchColumnAt, 1)),
                    static_cast<uint32_t>(number_at(key, kOffsetAt, 4)), Bytes::copy_of(value)});
    auto page = static_cast<uint32_t>(number_at(key, kPageAt, 2));
    for (size_t at = kHashesAt; at < key.size(); at += 8)
      record.hashes[page++] = number_at(key, at);
    return true;
  });
  return left;
}

}  // namespace lhrs

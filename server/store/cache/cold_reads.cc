#include "server/store/cache/cold_reads.h"

namespace lhrs {
namespace {

void touch_old_pages(Shard& shard, const pb::CellChange& change, const Bytes& payload) {
  const Place place{shard.id(), Rank{change.rank()}};
  const pb::RankRecord record = shard.load(place.rank);
  if (payload.empty() || !record.has_slot()) return;
  const RankStore& ranks = shard.store().ranks();
  const Scheme& scheme = shard.scheme();
  uint32_t begin = scheme.extent(shard.position(), round_down(change.offset(), scheme.frame()));
  uint32_t end = scheme.extent(shard.position(), change.offset() + payload.size());
  if (ranks.pays_to_rewrite(place, record, {0, change.offset(), payload})) {
    begin = 0;
    end = record.homes().size() * ranks.page_size();
  }
  std::ignore = ranks.read(place, record, begin, end - begin);
}

}  // namespace

Task<std::vector<Held>> peek_pieces(const Shard& shard, std::span<const pb::Piece> pieces,
                                    Priority priority) {
  for (CacheMisses misses(shard.store().fetcher(), priority);; co_await misses.fetch()) {
    std::vector<Held> held;
    held.reserve(pieces.size());
    for (const pb::Piece& piece : pieces) {
      const Rank rank{piece.rank()};
      misses.attempt([&] {
        held.push_back(shard.peek(rank, shard.load(rank), piece.offset(), piece.length()));
      });
    }
    if (misses.empty()) co_return held;
  }
}

// Damage is marked last, or it could be repaired between two rounds, and a scrub not count it.
Task<std::vector<Held>> read_pieces(Shard& shard, std::span<const pb::Piece> pieces,
                                    Priority priority) {
  std::vector<Held> held = co_await peek_pieces(shard, pieces, priority);
  for (size_t i = 0; i < pieces.size(); ++i) {
    const Rank rank{pieces[i].rank()};
    if (!held[i].bytes)
      held[i] = shard.read(rank, shard.load(rank), pieces[i].offset(), pieces[i].length());
  }
  co_return held;
}

// As a user's, since little is read, and an operator or a lock may wait for it.
Task<> prefetch_ranks(const Shard& shard, Rank from) {
  for (CacheMisses misses(shard.store().fetcher());; co_await misses.fetch()) {
    size_t left = shard.store().runtime().limits().ranks_per_slice;
    misses.attempt([&] {
      shard.store().tables().scan(keys::of(shard.id(), keys::Kind::kRank, from),
                                  prefix_end(keys::of(shard.id(), keys::Kind::kRank)),
                                  [&](auto, auto) { return left-- > 0; });
    });
    if (misses.empty()) co_return;
  }
}

Task<> prefetch_names(const Shard& shard, uint32_t column, std::string from, size_t count) {
  for (CacheMisses misses(shard.store().fetcher());; co_await misses.fetch()) {
    size_t left = count;
    misses.attempt([&] {
      shard.list(column, from, "", [&](std::string_view /*name*/, Rank rank) {
        misses.attempt([&] { shard.load(rank); });
        return left-- > 0;
      });
    });
    if (misses.empty()) co_return;
  }
}

Task<> prefetch_for(Shard& shard, std::span<const Delta> deltas) {
  for (CacheMisses misses(shard.store().fetcher());; co_await misses.fetch()) {
    for (const Delta& delta : deltas) {
      auto payload = delta.payloads.begin();
      for (const pb::CellChange& change : delta.message.changes())
        misses.attempt([&, &bytes = *payload++] { touch_old_pages(shard, change, bytes); });
    }
    if (misses.empty()) co_return;
  }
}

}  // namespace lhrs

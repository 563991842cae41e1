#include "server/recovery/repairer.h"

#include <spdlog/spdlog.h>

#include "common/addressing/headroom.h"
#include "common/addressing/settings.h"
#include "common/coding/checksum.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"
#include "server/recovery/comparison.h"
#include "server/store/cache/cold_reads.h"

namespace lhrs {
namespace {

constexpr size_t kSlicesAtOnce = 3;
constexpr Duration kRetryAfter = 200ms;

bool same_cells(const Cells& own, const Cells& right) {
  for (uint32_t column = 0; std::cmp_less(column, right.size()); ++column) {
    if (!same_stamp(cell_at(own, column).stamp(), cell_at(right, column).stamp())) return false;
  }
  return true;
}

bool same_record(const Held& own, const Held& right) {
  return same_cells(own.cells, right.cells) && own.bytes && right.bytes &&
         own.bytes->text() == right.bytes->text();
}

bool is_owned(const Shard& shard, uint32_t column, const pb::Cell& cell) {
  return is_live(cell) && shard.owns(column, cell.key().hash());
}

Rank last_in_run(const Shard& shard, Rank from) {
  Rank last = from;
  for (uint64_t step = kRanksPerRun / 2; step > 0; step /= 2) {
    shard.list_ranks(Rank{raw(last) + step}, [&](Rank rank, const pb::RankRecord& /*record*/) {
      if (run_of(rank) == run_of(from)) last = rank;
      return false;
    });
  }
  return last;
}

}  // namespace

Task<> Repairer::run() {
  if (!shard_.record().whole()) co_await learn();
  for (;;) {
    const uint64_t found = shard_.damage_found();
    repairing_ = true;
    while (!co_await repair_damaged()) co_await peers_.runtime().sleep(kRetryAfter);
    repairing_ = false;
    damage_seen_ = found;
    co_await shard_.advanced().until([this] { return !at_rest(); });
  }
}

Task<> Repairer::learn() {
  Runtime& runtime = peers_.runtime();
  pb::Scrubbed tally;
  for (const auto& [number, column] : shard_.columns()) {
    Result<bool> matched = false;
    while (!(matched = co_await match_changes(number, tally))) co_await runtime.sleep(kRetryAfter);
    if (!*matched) co_await match_column(number, tally);
  }
  while (!co_await repair_damaged()) co_await runtime.sleep(kRetryAfter);
  // It could not stand in for a leader that still needs Δ-records from before its own log.
  for (const auto& [number, column] : shard_.columns()) {
    for (;; co_await runtime.sleep(kRetryAfter)) {
      const auto state = co_await ask_leader(number);
      if (state && DeltaNumber{state->settled()} >= column.trimmed()) break;
    }
  }
  // However little a new member holds yet, on a full disk it would make its group refuse writes.
  const bool is_new = std::ranges::none_of(
      shard_.columns(), [](const auto& column) { return column.second.record.has_last_whole(); });
  for (;; co_await runtime.sleep(kRetryAfter)) {
    out_of_room_ = is_new && shard_.store().full();
    if (!out_of_room_) break;
  }
  // The coordinator counts on what it has fetched from the first report on.
  co_await shard_.store().sync_all();
  pb::MemberRecord record = shard_.record();
  record.set_whole(true);
  shard_.save(std::move(record));
  reached("learner finished");
}

// A learner that joins another under way goes on with it, and fetches what it has missed
// afterwards.
Task<> Repairer::match_column(uint32_t column, pb::Scrubbed& tally) {
  std::deque<std::pair<Rank, Rank>> ranges{{Rank{}, kLastRank}};
  while (!ranges.empty() && !leads(column)) {
    const auto [from, to] = ranges.front();
    Result<Differences> found = co_await compare_slice(peers_, column, from);
    if (found && !found->ranks.empty()) {
      if (const Rank start = co_await decoder_.meet(found->ranks.front());
          start > found->ranks.front()) {
        reached("learner joined another under way");
        ranges = {{start, to}, {from, start}};
        continue;
      }
    }
    if (!found || !co_await fetch(std::move(found->ranks), tally)) {
      co_await peers_.runtime().sleep(kRetryAfter);
    } else if (found->end < to) {
      ranges.front().first = found->end;
    } else {
      ranges.pop_front();
    }
  }
}

Task<Result<pb::ColumnState>> Repairer::ask_leader(uint32_t column) {
  pb::MemberRequest request;
  request.mutable_fetch_column()->set_column(column);
  CO_LET(const Response response,
         co_await peers_.call(*leader_of(peers_.view(), column), std::move(request)));
  co_return response.reply.column();
}

Task<Result<Rank>> Repairer::match_slice(uint32_t column, Rank from, pb::Scrubbed& tally) {
  if (leads(column)) co_return kLastRank;
  CO_LET(Differences found, co_await compare_slice(peers_, column, from));
  CO_TRY(co_await fetch(std::move(found.ranks), tally));
  co_return found.end;
}

Task<Result<bool>> Repairer::match_changes(uint32_t column, pb::Scrubbed& tally) {
  CO_LET(auto changed, co_await changed_since_departure(peers_, column));
  if (!changed) co_return false;
  reached("learner compared only what had changed");
  while (!changed->empty()) {
    std::vector<Rank> slice;
    while (!changed->empty() && slice.size() < ranks_per_slice_)
      slice.push_back(changed->extract(changed->begin()).value());
    CO_LET(std::vector<Rank> ranks, co_await compare_ranks(peers_, column, std::move(slice)));
    CO_TRY(co_await fetch(std::move(ranks), tally));
  }
  co_return true;
}

Task<Status> Repairer::repair_damaged() {
  pb::Scrubbed tally;
  for (Rank from{};;) {
    std::vector<Rank> ranks = shard_.damaged(from, ranks_per_slice_);
    if (ranks.empty()) break;
    from = Rank{raw(ranks.back()) + 1};
    CO_TRY(co_await fetch(std::move(ranks), tally));
  }
  if (tally.repaired() + tally.lost() > 0 && shard_.record().whole()) {
    reached("damage repaired");
    spdlog::warn("{}: repaired {} damaged records; {} cannot be decoded",
                 describe(id_of(peers_.view().group())), tally.repaired(), tally.lost());
  }
  co_return Ok{};
}

Priority Repairer::priority() const {
  const bool is_missed = seat_at(peers_.view(), shard_.position()).role() != pb::ACTIVE;
  return is_missed && sources_for(peers_, std::nullopt).size() <= peers_.group_size()
             ? Priority::kUrgent
             : Priority::kBackground;
}

Task<Status> Repairer::fetch(std::vector<Rank> ranks, pb::Scrubbed& tally) {
  const auto yield =
      priority() == Priority::kUrgent ? Throttle::Yield::kLittle : Throttle::Yield::kToUsers;
  std::vector<Task<Status>> slices;
  Pieces slice;
  uint64_t bytes = 0;
  for (const Rank rank : ranks) {
    slice.push_back(whole_piece(rank));
    bytes += capacity_of(rank);
    if (bytes >= shard_.store().ranks().largest_record() || slice.size() == ranks_per_slice_ ||
        rank == ranks.back()) {
      slices.push_back(
          peers_.context().throttle.run(fetch_slice(std::exchange(slice, {}), tally), yield));
      bytes = 0;
    }
  }
  co_return co_await all_ok(peers_.runtime(), std::move(slices), kSlicesAtOnce);
}

Task<Result<uint64_t>> Repairer::fetch_slice(Pieces pieces, pb::Scrubbed& tally) {
  NodeStore& store = shard_.store();
  if (!co_await store.await_room(peers_.patience())) co_return unavailable("the disk lags behind");
  // A member that only catches up may eat into the reserve.
  out_of_room_ = !shard_.record().whole() &&
                 store.free_bytes() < headroom_of(store.space().total) / 2 &&
                 shard_.stored_bytes() > stored_at_first_ + store.ranks().largest_record();
  if (out_of_room_) co_return Error{Code::kNoSpace, "no room to rebuild"};
  CO_LET(const std::vector<Held> decoded, co_await decoder_.decode_own({pieces, priority()}));
  uint64_t bytes = 0;
  for (size_t i = 0; i < pieces.size(); ++i) {
    const Rank rank{pieces[i].rank()};
    const Held& held = decoded[i];
    if (held.bytes) {
      shard_.restore(rank, held);
      if (has_live(held.cells)) tally.set_repaired(tally.repaired() + 1);
      reached("record fetched");
      ++peers_.runtime().meters().repaired_records;
      bytes += held.bytes->size();
      continue;
    }
    const pb::RankRecord own = shard_.load(rank);
    // A stripe may have got its bytes since the others were asked.
    if (!own.damaged() && shard_.record().whole()) continue;
    for (const auto& [number, column] : shard_.columns()) {
      if (!held.cells.empty()) shard_.assume(number, rank, cell_at(held.cells, number));
    }
    if (const pb::RankRecord now = shard_.load(rank); now.damaged() && has_live(now.cells()))
      tally.set_lost(tally.lost() + 1);
  }
  peers_.context().fetched_bytes += bytes;
  co_return bytes;
}

Task<Result<pb::Scrubbed>> Repairer::scrub(Rank from) {
  pb::Scrubbed tally;
  if (raw(from) == 0) {
    // Records that this member lacks altogether are not among those that it lists below.
    for (const auto& [number, column] : shard_.columns()) {
      for (Rank at{}; at != kLastRank;) {
        CO_LET(at, co_await match_slice(number, at, tally));
      }
    }
  }
  co_await prefetch_ranks(shard_, from);
  Pieces pieces;
  uint64_t bytes = 0;
  if (run_of(from) != run_of(end_of_run_))
    end_of_run_ = is_stripe(from) ? last_in_run(shard_, from) : Rank{};
  shard_.list_ranks(from, [&](Rank rank, const pb::RankRecord& /*record*/) {
    // These are newer than the scrub, which might never overtake their writer.
    if (is_stripe(rank) && run_of(rank) == run_of(end_of_run_) && rank > end_of_run_) {
      tally.set_next((run_of(rank) + 1) * kRanksPerRun);
      return false;
    }
    if (bytes >= shard_.store().ranks().largest_record() || pieces.size() == ranks_per_slice_) {
      tally.set_next(raw(rank));
      return false;
    }
    pieces.push_back(whole_piece(rank));
    bytes += capacity_of(rank);
    return true;
  });
  tally.set_checked(pieces.size());
  Pieces doubtful = pieces;
  CO_TRY(
      co_await (shard_.sees_all() ? verify_parity(doubtful, tally) : verify_data(doubtful, tally)));
  CO_LET(const uint64_t lost, co_await count_lost(pieces, doubtful));
  tally.set_lost(lost);
  co_return tally;
}

Task<Result<uint64_t>> Repairer::find_rotten(const Pieces& pieces, std::vector<Rank>& rotten) {
  auto piece = pieces.begin();
  for (const Held& own : co_await read_pieces(shard_, pieces, Priority::kBackground)) {
    const Rank rank{piece++->rank()};
    if (!own.bytes && !has_live(own.cells)) continue;
    if (!own.bytes || record_checksum(own.bytes->span(), 0, shard_.store().page_size()) !=
                          cell_at(own.cells, raw(shard_.position())).checksum()) {
      shard_.restore(rank, {own.cells, std::nullopt});
      rotten.push_back(rank);
    }
  }
  co_return 0;
}

Task<Status> Repairer::verify_data(Pieces& pieces, pb::Scrubbed& tally) {
  std::vector<Rank> rotten;
  CO_TRY(co_await peers_.context().throttle.run(find_rotten(pieces, rotten),
                                                Throttle::Yield::kToUsers));
  CO_TRY(co_await fetch(std::move(rotten), tally));
  std::erase_if(pieces, [this](const pb::Piece& checked) {
    return !shard_.load(Rank{checked.rank()}).damaged();
  });
  co_return Ok{};
}

Task<Status> Repairer::verify_parity(Pieces& pieces, pb::Scrubbed& tally) {
  if (pieces.empty()) co_return Ok{};
  co_return co_await peers_.context().throttle.run(compare_parity(pieces, tally),
                                                   Throttle::Yield::kToUsers);
}

Task<Result<uint64_t>> Repairer::compare_parity(Pieces& pieces, pb::Scrubbed& tally) {
  // Into the cache, since the comparison below must not wait.
  std::ignore = co_await peek_pieces(shard_, pieces, Priority::kBackground);
  CO_LET(const std::vector<Held> encoded,
         co_await decode(peers_, shard_.position(), pieces, Priority::kBackground));
  Pieces doubtful;
  for (size_t i = 0; i < pieces.size(); ++i) {
    const Rank rank{pieces[i].rank()};
    const Held own = shard_.read(rank, shard_.load(rank), 0, pieces[i].length());
    if (!has_live(own.cells) && !own.bytes) continue;
    if (encoded[i].bytes && !same_record(own, encoded[i])) {
      if (own.bytes) reached("BUG: parity did not match its data");
      shard_.restore(rank, encoded[i]);
      ++peers_.runtime().meters().repaired_records;
      tally.set_repaired(tally.repaired() + 1);
    }
    // A member without bytes has learnt nothing of the records.
    if (encoded[i].bytes.value_or(Bytes()).empty()) doubtful.push_back(pieces[i]);
  }
  pieces = std::move(doubtful);
  co_return 0;
}

Task<Result<uint64_t>> Repairer::count_lost(const Pieces& all, const Pieces& doubtful) {
  uint64_t lost = 0;
  for (const auto& [number, column] : shard_.columns()) {
    if (!leads(number)) continue;
    const auto is_marked = [&](const pb::Piece& piece) -> std::optional<bool> {
      const pb::Cell cell = cell_at(shard_.load(Rank{piece.rank()}).cells(), number);
      if (!is_owned(shard_, number, cell)) return std::nullopt;
      return (cell.tag() & kLostFlag) != 0;
    };
    lost += std::ranges::count(all, true, is_marked);
    Pieces pieces = doubtful;
    std::erase_if(pieces, [&](const pb::Piece& piece) { return is_marked(piece) != false; });
    if (pieces.empty()) continue;
    CO_LET(const auto decoded,
           co_await decode(peers_, shard_.scheme().home_of(number), pieces, Priority::kBackground));
    for (size_t i = 0; i < pieces.size(); ++i)
      lost += !decoded[i].bytes && is_marked(pieces[i]) == false ? 1 : 0;
  }
  co_return lost;
}

}  // namespace lhrs

#include "server/bucket/background/stripe_compaction.h"

#include "common/addressing/features.h"
#include "common/addressing/headroom.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// A rank that some column may still insert into is never dropped, so moving its records is in vain.
bool is_worth_vacating(const Shard& shard, Rank rank, const Cells& cells) {
  const auto kept = std::ranges::count_if(cells, [](const pb::Cell& cell) {
    return is_live(cell) || cell.state() == pb::Cell::STAGED;
  });
  return is_sparse(kept, shard.group_size()) && shard.is_closed_in_all_columns(rank);
}

// Buckets erase their leftovers in the order of the names, so those of one rank go far apart.
bool has_leftover(const Shard& shard, const Cells& cells) {
  return std::ranges::any_of(shard.columns(), [&](const auto& column) {
    const pb::Cell& cell = cell_at(cells, column.first);
    return column.second.record.state().leftovers() && is_live(cell) &&
           !shard.owns(column.first, cell.key().hash());
  });
}

// An absent member's copy is all that could repair a record that has rotted, and only at its rank.
// And a record takes up its room twice until the stripe is dropped, which must not fill the disk.
bool may_move(const Peers& peers) {
  NodeStore& store = peers.shard().store();
  return peers.all_present() && store.free_bytes() > headroom_of(store.space().total);
}

// Takes ranks from the front, as far as one Δ-record should reach.
Task<Result<uint64_t>> vacate_slice(ColumnLeader& leader, std::set<Rank>& ranks) {
  CO_LET(Lock::Guard guard, co_await leader.enter(true));
  // Leftovers are about to be erased anyway.
  if (leader.state().leftovers() || leader.state().salvaging())
    co_return unavailable("the bucket is cleaning up");
  const Limits& limits = leader.peers().runtime().limits();
  const uint64_t most = leader.peers().shard().store().ranks().largest_record();
  DeltaBuilder builder = leader.new_delta();
  uint64_t bytes = 0;
  for (size_t seen = 0; !ranks.empty() && bytes < most && seen < limits.records_per_cleanup;
       ++seen) {
    const Located record = leader.reader().at(ranks.extract(ranks.begin()).value());
    if (!leader.has_closed(record.rank) || !is_live(record.cell)) continue;
    reached("record moved out of a sparse stripe");
    CO_TRY(co_await builder.move(record));
    bytes += capacity_of(record.rank);
  }
  if (bytes > 0) leader.submit(builder);
  CO_TRY(co_await leader.await_commit(std::move(guard), false));
  co_return 0;
}

}  // namespace

Task<Result<CompactionResult>> request_compaction(ColumnLeader& leader, std::vector<Rank> ranks) {
  Peers& peers = leader.peers();
  CompactionResult result;
  if (ranks.empty() || !has_feature(peers.context().map.volume(), Feature::kStripeCompaction)) {
    result.dense.insert(ranks.begin(), ranks.end());
    co_return result;
  }
  const pb::Seat* parity = active_parity(peers.view());
  if (parity == nullptr || !may_move(peers) || leader.replicator().full()) {
    result.postponed.insert(ranks.begin(), ranks.end());
    co_return result;
  }
  pb::MemberRequest request;
  for (const Rank rank : ranks) request.mutable_compact()->add_ranks(raw(rank));
  CO_LET(const Response response, co_await peers.call(*parity, std::move(request)));
  for (const uint64_t rank : response.reply.ranks().ranks()) result.dense.insert(Rank{rank});
  for (const uint64_t rank : response.reply.ranks().postponed())
    result.postponed.insert(Rank{rank});
  co_return result;
}

Task<Result<Response>> compact_stripes(Peers& peers, pb::Ranks request) {
  const Shard& shard = peers.shard();
  if (!shard.is_parity()) co_return invalid("only a parity bucket knows all columns");
  Response response;
  pb::Ranks& left = *response.reply.mutable_ranks();
  std::map<uint32_t, pb::Vacate> orders;
  for (const uint64_t rank : request.ranks()) {
    const pb::RankRecord record = shard.load(Rank{rank});
    if (has_leftover(shard, record.cells())) continue;
    if (!is_worth_vacating(shard, Rank{rank}, record.cells())) {
      left.add_ranks(rank);
    } else if (!may_move(peers)) {
      left.add_postponed(rank);
    } else {
      for (const auto& [number, column] : shard.columns()) {
        if (is_live(cell_at(record.cells(), number))) orders[number].add_ranks(rank);
      }
    }
  }
  for (auto& [column, order] : orders) {
    pb::MemberRequest outer;
    order.set_column(column);
    *outer.mutable_vacate() = std::move(order);
    // A failure is no error, which would count as this member's silence. The next sweep asks again.
    if (const auto vacated =
            co_await peers.call(*leader_of(peers.view(), column), std::move(outer)))
      left.MergeFrom(vacated->reply.ranks());
  }
  co_return response;
}

Task<Result<Response>> vacate_stripes(ColumnLeader& leader, pb::Vacate request) {
  Peers& peers = leader.peers();
  if (peers.shard().scheme().stripes() != Scheme::Stripes::kOfRecordGroups)
    co_return invalid("the volume's scheme has no such stripes");
  std::set<Rank> ranks;
  for (const uint64_t rank : request.ranks()) ranks.insert(Rank{rank});
  Response response;
  while (!ranks.empty() && may_move(peers) && !leader.replicator().full()) {
    if (!co_await peers.context().throttle.run(vacate_slice(leader, ranks))) co_return response;
  }
  for (const Rank rank : ranks) response.reply.mutable_ranks()->add_postponed(raw(rank));
  co_return response;
}

}  // namespace lhrs

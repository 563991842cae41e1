#include "server/recovery/comparison.h"

#include "common/addressing/features.h"
#include "server/store/cache/cold_reads.h"

namespace lhrs {
namespace {

// The caller has pinned the logs. Ends once this member has all Δ-records that the answer reflects.
Task<Result<pb::Stamps>> ask_for_stamps(Peers& peers, pb::ListStamps question) {
  const uint32_t column = question.column();
  pb::MemberRequest request;
  *request.mutable_list_stamps() = std::move(question);
  CO_LET(Response response,
         co_await peers.call(*leader_of(peers.view(), column), std::move(request)));
  pb::Stamps& theirs = *response.reply.mutable_stamps();
  if (theirs.ranks_size() != theirs.stamps_size()) co_return invalid("a rank lacks its stamp");
  Shard& shard = peers.shard();
  if (!co_await shard.advanced().until(
          [&] { return shard.applied(column) >= DeltaNumber{theirs.applied()}; }, peers.patience()))
    co_return unavailable("this member lags behind its group");
  co_return std::move(theirs);
}

// `own` has at least the member's cells in the ranks that were compared.
std::vector<Rank> differing(const Shard& shard, uint32_t column, std::map<Rank, pb::Cell> own,
                            const pb::Stamps& theirs, Rank end) {
  std::map<Rank, pb::Stamp> stamps;
  for (const auto& [rank, cell] : own) stamps[rank];
  for (int i = 0; i < theirs.ranks_size(); ++i) stamps[Rank{theirs.ranks(i)}] = theirs.stamps(i);
  std::vector<Rank> ranks;
  for (const auto& [rank, stamp] : stamps) {
    if (rank >= end) break;
    const pb::Cell& cell = own[rank];
    if (same_stamp(stamp, cell.stamp()) &&
        (!is_live(cell) || shard.find(column, cell.key().name()) == rank))
      continue;
    // A later Δ-record has either brought the cell up to date or marked the record as damaged.
    if (shard.column(column).log.touching(rank, DeltaNumber{theirs.applied()}).empty())
      ranks.push_back(rank);
  }
  return ranks;
}

}  // namespace

Task<Result<Differences>> compare_slice(Peers& peers, uint32_t column, Rank from) {
  Shard& shard = peers.shard();
  co_await prefetch_ranks(shard, from);
  const auto pin = shard.pin_logs();
  pb::ListStamps question;
  question.set_column(column);
  question.set_from(raw(from));
  CO_LET(const pb::Stamps theirs, co_await ask_for_stamps(peers, std::move(question)));
  Rank end{theirs.end()};
  std::map<Rank, pb::Cell> own;
  size_t seen = 0;
  shard.list_ranks(from, [&](Rank rank, const pb::RankRecord& record) {
    // This member may have many more records in the slice.
    if (++seen > size_t{4} * peers.runtime().limits().ranks_per_slice) end = std::min(end, rank);
    if (const pb::Cell& cell = cell_at(record.cells(), column); cell.has_key()) own[rank] = cell;
    return rank < end;
  });
  co_return Differences{differing(shard, column, std::move(own), theirs, end), end};
}

Task<Result<std::vector<Rank>>> compare_ranks(Peers& peers, uint32_t column,
                                              std::vector<Rank> ranks) {
  Shard& shard = peers.shard();
  const auto pin = shard.pin_logs();
  pb::ListStamps question;
  question.set_column(column);
  for (const Rank rank : ranks) question.add_ranks(raw(rank));
  CO_LET(const pb::Stamps theirs, co_await ask_for_stamps(peers, std::move(question)));
  std::map<Rank, pb::Cell> own;
  for (const Rank rank : ranks) own[rank] = cell_at(shard.load(rank).cells(), column);
  co_return differing(shard, column, std::move(own), theirs, kLastRank);
}

Task<Result<std::optional<std::set<Rank>>>> changed_since_departure(Peers& peers, uint32_t column) {
  using Known = std::optional<std::set<Rank>>;
  const std::optional<StoredColumn::Departure> departure = peers.shard().column(column).departure;
  const pb::Seat& leader = *leader_of(peers.view(), column);
  if (!departure || peers.is_self(leader) ||
      !has_feature(peers.context().map.volume(), Feature::kChangeHistory))
    co_return Known();
  pb::MemberRequest request;
  request.mutable_list_changes()->set_column(column);
  *request.mutable_list_changes()->mutable_since() = departure->agreed;
  CO_LET(const Response response, co_await peers.call(leader, std::move(request)));
  if (!response.reply.has_ranks()) co_return Known();
  std::set<Rank> ranks = departure->changed;
  for (const uint64_t rank : response.reply.ranks().ranks()) ranks.insert(Rank{rank});
  co_return Known(std::move(ranks));
}

Response list_stamps(const Shard& shard, const pb::ListStamps& request) {
  Response response;
  pb::Stamps& stamps = *response.reply.mutable_stamps();
  stamps.set_applied(raw(shard.applied(request.column())));
  stamps.set_end(raw(kLastRank));
  const auto add = [&](Rank rank, const pb::RankRecord& record) {
    if (const pb::Cell& cell = cell_at(record.cells(), request.column()); cell.has_key()) {
      stamps.add_ranks(raw(rank));
      *stamps.add_stamps() = cell.stamp();
    }
  };
  for (const uint64_t rank : request.ranks()) add(Rank{rank}, shard.load(Rank{rank}));
  if (!request.ranks().empty()) return response;
  size_t seen = 0;
  shard.list_ranks(Rank{request.from()}, [&](Rank rank, const pb::RankRecord& record) {
    if (++seen > shard.store().runtime().limits().ranks_per_slice) {
      stamps.set_end(raw(rank));
      return false;
    }
    add(rank, record);
    return true;
  });
  return response;
}

Response list_changes(const Shard& shard, const pb::ListChanges& request) {
  Response response;
  const pb::Stamp& since = request.since();
  const StoredColumn& column = shard.column(request.column());
  if (const auto ranks = column.history.since(Epoch{since.epoch()}, DeltaNumber{since.number()})) {
    pb::Ranks& answer = *response.reply.mutable_ranks();
    for (const Rank rank : *ranks) answer.add_ranks(raw(rank));
  }
  return response;
}

}  // namespace lhrs

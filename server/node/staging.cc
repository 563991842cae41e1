#include "server/node/staging.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

Error disk_is_full() { return {Code::kNoSpace, "a node's disk is full"}; }

// check_form has seen the stripes of a sender.
bool fits_its_rank(const pb::Stage::Stripe& stripe, NodeStore& store) {
  return stripe.lengths().empty() && stripe.length() <= store.ranks().largest_record() &&
         Rank{stripe.rank()} ==
             make_stripe_rank(class_for(stripe.length(), store.page_size()), stripe.rank());
}

Status check_stripes(const pb::Stage& request, const Shard& shard, Stager stager) {
  NodeStore& store = shard.store();
  using enum Scheme::Stripes;
  if (shard.scheme().stripes() != (request.has_column() ? kOfOneRecord : kOfRecordGroups) ||
      request.column() >= shard.group_size())
    return invalid("the volume's scheme has no such stripes");
  std::set<uint64_t> ranks;
  for (const pb::Stage::Stripe& stripe : request.stripes()) {
    if ((stager == Stager::kClient && !fits_its_rank(stripe, store)) ||
        std::cmp_not_equal(stripe.checksums_size(),
                           request.has_column() ? 1 : shard.group_size()) ||
        !ranks.insert(stripe.rank()).second) {
      return invalid("a stripe is malformed");
    }
  }
  if (store.full() && !request.use_reserve()) return disk_is_full();
  return Ok{};
}

// A stripe of one record has one checksum, whatever its column.
uint64_t checksum_in(const pb::Stage::Stripe& stripe, uint32_t column) {
  return stripe.checksums(stripe.checksums_size() == 1 ? 0 : static_cast<int>(column));
}

bool takes_part(const pb::Stage& request, uint32_t column) {
  return !request.has_column() || column == request.column();
}

bool has_cell(const pb::Stage::Stripe& stripe, uint32_t column) {
  return stripe.lengths().empty() || stripe.lengths(static_cast<int>(column)) > 0;
}

uint32_t length_in(const pb::Stage::Stripe& stripe, uint32_t column) {
  return stripe.lengths().empty() ? stripe.length() : stripe.lengths(static_cast<int>(column));
}

Task<Status> stage_column(ColumnLeader& leader, const pb::Stage& request, Stager stager) {
  CO_LET(const Lock::Guard guard, co_await leader.enter(true));
  if (stager == Stager::kClient && !leader.state().open() &&
      !(request.has_column() && leader.state().importing()))
    co_return Error{Code::kConflict, "the bucket is not in use"};
  DeltaBuilder builder = leader.new_delta();
  for (const pb::Stage::Stripe& stripe : request.stripes()) {
    const Rank rank{stripe.rank()};
    if (leader.reader().at(rank).cell.has_key())
      co_return Error{Code::kConflict, "the rank is taken"};
    if (has_cell(stripe, leader.number()))
      builder.stage(rank, length_in(stripe, leader.number()), checksum_in(stripe, leader.number()));
  }
  leader.submit(builder);
  co_return Ok{};
}

}  // namespace

Task<Status> stage_cells(Peers& peers, const Leaders& leaders, const pb::Stage& request,
                         Stager stager) {
  CO_TRY(check_stripes(request, peers.shard(), stager));
  for (ColumnLeader* leader : leaders) {
    if (takes_part(request, leader->number()))
      CO_TRY(co_await stage_column(*leader, request, stager));
  }
  co_return Ok{};
}

Task<Status> await_cells(Peers& peers, const pb::Stage& request, const pb::Stage::Stripe& stripe) {
  Shard& shard = peers.shard();
  const auto has_its_cells = [&] {
    const pb::RankRecord record = shard.load(Rank{stripe.rank()});
    return std::ranges::all_of(shard.columns(), [&](const auto& column) {
      const pb::Cell& cell = cell_at(record.cells(), column.first);
      return !takes_part(request, column.first) || !has_cell(stripe, column.first) ||
             (cell.state() == pb::Cell::STAGED &&
              cell.checksum() == checksum_in(stripe, column.first));
    });
  };
  if (!co_await shard.advanced().until(has_its_cells, peers.patience()))
    co_return unavailable("another member has not staged the stripe");
  if (shard.store().full() && !request.use_reserve()) co_return disk_is_full();
  co_return Ok{};
}

Task<Result<Response>> stage_stripes(Peers& peers, Leaders leaders, pb::Stage request,
                                     Parts shares) {
  Shard& shard = peers.shard();
  const auto fits = [&](const pb::Stage::Stripe& stripe, const Bytes& share) {
    return stripe.length() <= shard.store().ranks().largest_record() &&
           share.size() == shard.scheme().extent(shard.position(), stripe.length());
  };
  if (shares.empty() || !std::ranges::equal(request.stripes(), shares, fits))
    co_return invalid("a stripe lacks its share");
  peers.context().throttle.note_use(total_size(shares));
  CO_TRY(co_await stage_cells(peers, leaders, request, Stager::kClient));
  peers.runtime().meters().written_bytes += total_size(shares) * leaders.size();
  auto share = shares.begin();
  for (const pb::Stage::Stripe& stripe : request.stripes()) {
    CO_TRY(co_await await_cells(peers, request, stripe));
    shard.supply(Rank{stripe.rank()}, std::exchange(*share++, {}));
  }
  // Nothing else holds these bytes, and the Δ-records that publish them may reach a disk at once.
  co_await shard.store().sync_all();
  co_return Response{};
}

void unstage(ColumnLeader& leader, const pb::Unstage& request) {
  for (const uint64_t rank : request.ranks()) {
    if (leader.reader().at(Rank{rank}).cell.state() != pb::Cell::STAGED) continue;
    reached("stripe unstaged");
    leader.staged().give_up(Rank{rank});
  }
}

Task<Result<Response>> find_void_stripes(Peers& peers, pb::Ranks request) {
  const Shard& shard = peers.shard();
  if (!shard.is_parity()) co_return invalid("only a parity bucket knows all columns");
  Response response;
  pb::Ranks& found = *response.reply.mutable_ranks();
  for (const uint64_t rank : request.ranks()) {
    const pb::RankRecord record = shard.load(Rank{rank});
    if (shard.is_closed_in_all_columns(Rank{rank}) &&
        std::ranges::all_of(record.cells(), [](const pb::Cell& cell) {
          return !cell.has_key() || cell.state() == pb::Cell::DEAD;
        })) {
      found.add_ranks(rank);
    }
  }
  if (found.ranks().empty()) co_return response;
  // No power cut may bring one of the records back.
  std::map<uint32_t, DeltaNumber> seen;
  for (const auto& [number, column] : shard.columns()) seen[number] = column.applied();
  // Long enough for the slowest disk that is not left out.
  const Time deadline = peers.patience() + 2 * peers.runtime().limits().disk_hangs_after;
  for (const auto& [number, applied] : seen) {
    while (shard.column(number).stable < applied) {
      // Not an error, which would count as this member's silence.
      if (peers.runtime().now() >= deadline) co_return Response{};
      co_await peers.runtime().sleep(50ms);
    }
  }
  co_return response;
}

}  // namespace lhrs

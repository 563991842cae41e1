// A member's part in stripes. Their cells come by Δ-records without bytes, which leave the records
// damaged; the client's share then repairs them.

#include "common/runtime/coverage.h"
#include "server/node/tenure.h"

namespace lhrs {
namespace {

Status check_stripes(const pb::Stage& request, const Parts& shares, const Shelf& shelf) {
  Store& store = shelf.store();
  const SchemeKind scheme = shelf.scheme().kind();
  if (scheme != (request.has_column() ? SchemeKind::kLhs : SchemeKind::kLhrs) ||
      request.column() >= shelf.group_size())
    return invalid("the volume's scheme has no such stripes");
  if (shares.empty() || std::cmp_not_equal(request.stripes_size(), shares.size()))
    return invalid("a stripe lacks its share");
  std::set<uint64_t> ranks;
  auto share = shares.begin();
  for (const pb::Stage::Stripe& stripe : request.stripes()) {
    const uint32_t length = stripe.length();
    if (length > store.ranks().largest_record() ||
        share++->size() != shelf.scheme().extent(shelf.position(), length) ||
        Rank{stripe.rank()} !=
            make_stripe_rank(class_for(length, store.page_size()), stripe.rank()) ||
        std::cmp_not_equal(stripe.checksums_size(),
                           request.has_column() ? 1 : shelf.group_size()) ||
        !ranks.insert(stripe.rank()).second) {
      return invalid("a stripe is malformed");
    }
  }
  if (store.full() && !request.use_reserve()) return Error{Code::kNoSpace, "a node's disk is full"};
  return Ok{};
}

}  // namespace

Task<Result<Response>> Tenure::stage(pb::Stage request, Parts shares) {
  CO_TRY(check_stripes(request, shares, shelf_));
  peers_.host().pacer.note_use(total_size(shares));
  peers_.runtime().meters().written_bytes += total_size(shares) * buckets_.size();
  const auto takes_part = [&](uint32_t column) {
    return !request.has_column() || column == request.column();
  };
  for (auto& [column, bucket] : buckets_) {
    if (takes_part(column)) CO_TRY(co_await bucket->stage(request));
  }
  auto share = shares.begin();
  for (const pb::Stage::Stripe& stripe : request.stripes()) {
    const auto has_its_cells = [&] {
      const pb::RankRecord record = shelf_.load(Rank{stripe.rank()});
      return std::ranges::all_of(shelf_.columns(), [&](const auto& column) {
        const pb::Cell& cell = cell_at(record.cells(), column.first);
        return !takes_part(column.first) || (cell.state() == pb::Cell::STAGED &&
                                             cell.checksum() == checksum_in(stripe, column.first));
      });
    };
    if (!co_await shelf_.advanced().until(has_its_cells, peers_.patience())) {
      co_return unavailable("another member has not staged the stripe");
    }
    if (shelf_.store().full() && !request.use_reserve())
      co_return Error{Code::kNoSpace, "a node's disk is full"};
    shelf_.supply(Rank{stripe.rank()}, std::exchange(*share++, {}));
  }
  // Nothing else holds these bytes, and the Δ-records that publish them may reach a disk at once.
  co_await shelf_.store().sync_all();
  co_return Response{};
}

Task<Result<Response>> Tenure::find_void(pb::Ranks request) {
  if (!shelf_.is_parity()) co_return invalid("only a parity bucket knows all columns");
  Response response;
  pb::Ranks& found = *response.reply.mutable_ranks();
  for (const uint64_t rank : request.ranks()) {
    const pb::RankRecord record = shelf_.load(Rank{rank});
    if (std::ranges::all_of(record.cells(), [](const pb::Cell& cell) {
          return !cell.has_key() || cell.state() == pb::Cell::DEAD;
        })) {
      found.add_ranks(rank);
    }
  }
  if (found.ranks().empty()) co_return response;
  // No power cut may bring one of the records back.
  std::map<uint32_t, uint64_t> seen;
  for (const auto& [number, column] : shelf_.columns()) seen[number] = column.record.applied();
  const Time deadline = peers_.patience();
  for (const auto& [number, applied] : seen) {
    while (shelf_.column(number).stable < applied) {
      // Not an error, which would count as this member's silence.
      if (peers_.runtime().now() >= deadline) co_return Response{};
      co_await peers_.runtime().sleep(50ms);
    }
  }
  co_return response;
}

}  // namespace lhrs

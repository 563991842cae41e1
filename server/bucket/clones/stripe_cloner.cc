#include "server/bucket/clones/stripe_cloner.h"

#include "common/addressing/features.h"
#include "common/runtime/coverage.h"
#include "server/bucket/clones/clone_calls.h"

namespace lhrs {
namespace {

constexpr uint32_t kMostFailedClones = 3;

bool is_active_seat(const pb::Seat& seat) { return seat.role() == pb::ACTIVE; }

}  // namespace

StripeCloner::StripeCloner(ColumnLeader& sender, const pb::Reshape& step, const Parting& parting)
    : sender_(sender),
      peers_(sender.peers()),
      step_(step),
      parting_(parting),
      is_used_(has_feature(peers_.context().map.volume(), Feature::kStripeClones) &&
               peers_.shard().scheme().stripes() == Scheme::Stripes::kOfRecordGroups &&
               receivers_.group().size() == peers_.group_size() && !receivers_.seats().empty()),
      goes_first_(sender.number() == (parting.splits() ? 0 : peers_.group_size() - 1)),
      told_at_(sender.slot_bytes() > 0 && !goes_first_ ? Time() : peers_.runtime().now()) {}

bool StripeCloner::is_in_place() const {
  return std::ranges::equal(receivers_.seats(), peers_.view().seats(), {}, &pb::Seat::node,
                            &pb::Seat::node);
}

// A shared slot is not read, and may have rotted. So the clone needs all the parity that the
// original has, and no member may be away whose share could be the only one to repair it.
bool StripeCloner::may_clone() const {
  return is_used_ && goes_first_ && failures_ < kMostFailedClones && peers_.all_present() &&
         !sender_.state().salvaging() && active_parity(peers_.view()) != nullptr &&
         std::ranges::all_of(receivers_.seats(), is_active_seat) &&
         receivers_.seats_size() >= std::ranges::count_if(peers_.view().seats(), is_active_seat);
}

Task<> StripeCloner::clone(std::vector<Rank> ranks) {
  if (!may_clone()) co_return;
  auto request = co_await find_whole_stripes(ranks);
  if (request && request->stripes().empty()) co_return;
  if (request) {
    const Status cloned = co_await stage_on_all(peers_, receivers_, *request);
    if (co_await tell_receivers(std::move(*request)) && cloned) co_return;
  }
  reached("cloning failed");
  ++failures_;
}

// Only a parity bucket sees all cells. A client publishes the first column of a stripe first, and
// the others a moment later.
Task<Result<pb::Shares>> StripeCloner::read_cells(const std::vector<Rank>& ranks) {
  CO_TRY(co_await sender_.replicator().committed(sender_.replicator().applied()));
  pb::MemberRequest question;
  for (const Rank rank : ranks)
    *question.mutable_read_shares()->add_pieces() = make_piece(rank, 0, 0);
  const auto is_half_published = [](const pb::Share& share) {
    return std::ranges::count(share.cells(), pb::Cell::STAGED, &pb::Cell::state) > 0;
  };
  Runtime& runtime = peers_.runtime();
  for (const Time deadline = runtime.now() + runtime.limits().wait_for_whole_group / 4;;
       co_await runtime.sleep(2ms)) {
    CO_LET(Response response, co_await peers_.call(*active_parity(peers_.view()), question));
    pb::Shares& cells = *response.reply.mutable_shares();
    if (runtime.now() >= deadline || std::ranges::none_of(cells.shares(), is_half_published))
      co_return std::move(cells);
  }
}

Task<Result<pb::Clone>> StripeCloner::find_whole_stripes(const std::vector<Rank>& ranks) {
  CO_LET(const pb::Shares answer, co_await read_cells(ranks));
  pb::Clone request;
  for (int i = 0; i < answer.shares_size() && std::cmp_less(i, ranks.size()); ++i) {
    const Cells& cells = answer.shares(i).cells();
    const Parting::Census census = parting_.count(cells);
    // Without a sort, it is the copy that fills sparse ranks.
    if (census.leaves_whole() && (step_.sorts() || !is_sparse(census.leaving, peers_.group_size())))
      add_clone(peers_, request, parting_.records_of(ranks[i], cells));
  }
  co_return request;
}

Task<> StripeCloner::keep_clones() {
  if (is_used_ && failures_ < kMostFailedClones &&
      peers_.runtime().now() >= told_at_ + peers_.runtime().limits().time_to_publish / 4 &&
      !co_await tell_receivers({}))
    ++failures_;
}

Task<Status> StripeCloner::tell_receivers(pb::Clone request) {
  told_at_ = peers_.runtime().now();
  pb::MemberRequest outer;
  *outer.mutable_keep_clones() = std::move(request);
  return tell_leaders(peers_, receivers_, std::move(outer));
}

}  // namespace lhrs

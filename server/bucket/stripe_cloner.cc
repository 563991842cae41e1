#include "server/bucket/stripe_cloner.h"

#include "common/addressing/features.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr uint32_t kMostFailedClones = 3;

bool is_active_seat(const pb::Seat& seat) { return seat.role() == pb::ACTIVE; }

// All of its records are live, have one length, and will always be in one group.
bool is_whole_stripe(const Cells& cells, uint32_t group_size) {
  return std::cmp_equal(cells.size(), group_size) &&
         std::ranges::all_of(cells, [&](const pb::Cell& cell) {
           return is_live(cell) && cell.length() == cells[0].length() &&
                  cell.key().hash() / group_size == cells[0].key().hash() / group_size;
         });
}

}  // namespace

StripeCloner::StripeCloner(ColumnLeader& sender, const pb::Reshape& step)
    : sender_(sender),
      peers_(sender.peers()),
      receivers_(step.receivers()),
      is_used_(has_feature(peers_.context().map.volume(), Feature::kStripeClones) &&
               peers_.shard().scheme().stripes() == Scheme::Stripes::kOfRecordGroups &&
               receivers_.group().size() == peers_.group_size() && !receivers_.seats().empty()),
      goes_first_(
          sender.number() ==
          (step.next().receiver().bucket() > raw(sender.id()) ? 0 : peers_.group_size() - 1)),
      told_at_(sender.column().record.stripe_bytes() > 0 && !goes_first_ ? Time()
                                                                         : peers_.runtime().now()) {
}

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

Task<> StripeCloner::clone(const std::vector<Located>& records) {
  if (!may_clone()) co_return;
  auto request = co_await find_whole_stripes(records);
  if (request && request->stripes().empty()) co_return;
  if (request) {
    const Status cloned = co_await clone_on_members(*request);
    if (co_await tell_leaders(std::move(*request)) && cloned) co_return;
  }
  reached("cloning failed");
  ++failures_;
}

// Only a parity bucket sees all cells. A client publishes the first column of a stripe first, and
// the others a moment later.
Task<Result<pb::Shares>> StripeCloner::read_cells(const std::vector<Located>& records) {
  CO_TRY(co_await sender_.replicator().committed(sender_.replicator().applied()));
  pb::MemberRequest question;
  for (const Located& record : records)
    *question.mutable_read_shares()->add_pieces() = make_piece(record.rank, 0, 0);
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

Task<Result<pb::Clone>> StripeCloner::find_whole_stripes(const std::vector<Located>& records) {
  CO_LET(pb::Shares cells, co_await read_cells(records));
  auto& shares = *cells.mutable_shares();
  pb::Clone request;
  uint64_t chance = peers_.runtime().random();
  for (int i = 0; i < shares.size() && std::cmp_less(i, records.size()); ++i) {
    if (!is_whole_stripe(shares[i].cells(), peers_.group_size())) continue;
    const Rank original = records[i].rank;
    // A record that was cut short in place keeps a rank that no new stripe could have.
    if (class_for(shares[i].cells(0).length(), peers_.shard().store().page_size()) !=
        class_of(original))
      continue;
    pb::Clone::Stripe& stripe = *request.add_stripes();
    stripe.set_original(raw(original));
    stripe.set_rank(raw(make_stripe_rank(class_of(original), chance++)));
    *stripe.mutable_cells() = std::move(*shares[i].mutable_cells());
    for (pb::Cell& cell : *stripe.mutable_cells()) cell.clear_key();
  }
  co_return request;
}

// Marks the stripes that are complete.
Task<Status> StripeCloner::clone_on_members(pb::Clone& request) {
  pb::MemberRequest outer;
  *outer.mutable_clone() = request;
  *outer.mutable_clone()->mutable_senders() = peers_.view();
  const size_t members = members_of(receivers_).size();
  std::map<uint64_t, size_t> holders;
  for (const Result<Response>& response : co_await call_receivers(outer, members)) {
    CO_TRY(response);
    for (const uint64_t rank : response->reply.ranks().ranks()) ++holders[rank];
  }
  for (pb::Clone::Stripe& stripe : *request.mutable_stripes())
    stripe.set_complete(holders[stripe.rank()] == members);
  co_return Ok{};
}

Task<> StripeCloner::keep_clones() {
  if (is_used_ && failures_ < kMostFailedClones &&
      peers_.runtime().now() >= told_at_ + peers_.runtime().limits().time_to_publish / 4 &&
      !co_await tell_leaders({}))
    ++failures_;
}

Task<Status> StripeCloner::tell_leaders(pb::Clone request) {
  told_at_ = peers_.runtime().now();
  pb::MemberRequest outer;
  *outer.mutable_keep_clones() = std::move(request);
  for (const Result<Response>& response : co_await call_receivers(outer, peers_.group_size()))
    CO_TRY(response);
  co_return Ok{};
}

Task<std::vector<Result<Response>>> StripeCloner::call_receivers(const pb::MemberRequest& request,
                                                                 size_t seats) {
  const NodeContext& context = peers_.context();
  std::vector<Task<Result<Response>>> calls;
  for (const pb::Seat* seat : members_of(receivers_)) {
    if (calls.size() == seats) break;
    calls.push_back(context.caller.call(context.map.node(node_of(*seat)),
                                        member_request(receivers_, request), {},
                                        peers_.patience() + 2 * kPatience));
  }
  co_return co_await all(peers_.runtime(), std::move(calls));
}

}  // namespace lhrs

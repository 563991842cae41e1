#include "server/bucket/clones/clone_calls.h"

#include "common/runtime/concurrency.h"

namespace lhrs {
namespace {

Task<std::vector<Result<Response>>> call_members(Peers& peers, const pb::View& view,
                                                 const pb::MemberRequest& request, size_t seats) {
  const NodeContext& context = peers.context();
  std::vector<Task<Result<Response>>> calls;
  for (const pb::Seat* seat : members_of(view)) {
    if (calls.size() == seats) break;
    calls.push_back(context.caller.call(context.map.node(node_of(*seat)),
                                        member_request(view, request), {},
                                        peers.patience() + 2 * kPatience));
  }
  co_return co_await all(peers.runtime(), std::move(calls));
}

}  // namespace

void add_clone(Peers& peers, pb::Clone& request, const Parting::Stripe& records) {
  pb::Clone::Stripe& stripe = *request.add_stripes();
  stripe.set_rank(raw(make_stripe_rank(class_of(records.front().rank),
                                       peers.context().client.next_stripe_number())));
  stripe.mutable_originals()->Resize(static_cast<int>(peers.group_size()), 0);
  cell_at(stripe.mutable_cells(), peers.group_size() - 1);
  for (const auto& [column, rank, cell] : records) {
    stripe.set_originals(static_cast<int>(column), raw(rank));
    (cell_at(stripe.mutable_cells(), column) = cell).clear_key();
  }
}

Task<Status> stage_on_all(Peers& peers, const pb::View& view, pb::Clone& request) {
  pb::MemberRequest outer;
  *outer.mutable_clone() = request;
  *outer.mutable_clone()->mutable_senders() = peers.view();
  const size_t members = members_of(view).size();
  std::map<uint64_t, size_t> holders;
  for (const Result<Response>& response : co_await call_members(peers, view, outer, members)) {
    CO_TRY(response);
    for (const uint64_t rank : response->reply.ranks().ranks()) ++holders[rank];
  }
  for (pb::Clone::Stripe& stripe : *request.mutable_stripes())
    stripe.set_complete(holders[stripe.rank()] == members);
  co_return Ok{};
}

Task<Status> tell_leaders(Peers& peers, const pb::View& view, pb::MemberRequest request) {
  for (const Result<Response>& response :
       co_await call_members(peers, view, request, peers.group_size()))
    CO_TRY(response);
  co_return Ok{};
}

}  // namespace lhrs

#include "server/node/cloning.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

using CloneShares = std::map<Rank, Bytes>;  // by the rank of the clone
using Clones = std::vector<const pb::Clone::Stripe*>;

pb::Stage as_stage(const pb::Clone& request) {
  pb::Stage stage;
  for (const pb::Clone::Stripe& clone : request.stripes()) {
    pb::Stage::Stripe& stripe = *stage.add_stripes();
    stripe.set_rank(clone.rank());
    stripe.set_length(clone.cells(0).length());
    for (const pb::Cell& cell : clone.cells()) stripe.add_checksums(cell.checksum());
  }
  return stage;
}

// A stamp names one version of one record, so equal stamps mean equal bytes.
bool is_original(const Scheme& scheme, Position position, const Cells& cells,
                 const pb::Clone::Stripe& clone) {
  for (uint32_t column = 0; column < scheme.group_size(); ++column) {
    const pb::Cell& cell = cell_at(cells, column);
    if (scheme.covers(position, column) &&
        (!is_live(cell) || !same_stamp(cell.stamp(), cell_at(clone.cells(), column).stamp())))
      return false;
  }
  return true;
}

// Without those that have changed, or are damaged.
Task<Result<CloneShares>> fetch_originals(Peers& peers, const pb::View& senders, Position position,
                                          const Clones& clones) {
  pb::MemberRequest request;
  for (const pb::Clone::Stripe* clone : clones)
    *request.mutable_read_shares()->add_pieces() = whole_piece(Rank{clone->original()});
  const NodeContext& context = peers.context();
  CO_LET(const Response response,
         co_await context.caller.call(context.map.node(node_of(seat_at(senders, position))),
                                      member_request(senders, std::move(request))));
  const auto& answers = response.reply.shares().shares();
  if (response.parts.size() != clones.size() || std::cmp_not_equal(answers.size(), clones.size()))
    co_return invalid("a member answered with the wrong number of shares");
  const Scheme& scheme = peers.shard().scheme();
  CloneShares shares;
  for (int i = 0; i < answers.size(); ++i) {
    const pb::Clone::Stripe& clone = *clones[i];
    if (!answers[i].damaged() && is_original(scheme, position, answers[i].cells(), clone) &&
        response.parts[i].size() == scheme.extent(position, clone.cells(0).length()))
      shares[Rank{clone.rank()}] = response.parts[i];
  }
  co_return shares;
}

// A parity bucket that the sending group lacks encodes its shares from the data.
Task<Result<CloneShares>> fetch_shares(Peers& peers, const pb::View& senders,
                                       const Clones& clones) {
  const Shard& shard = peers.shard();
  const Position own = shard.position();
  if (!shard.is_parity() || (std::cmp_less(raw(own), senders.seats_size()) &&
                             seat_at(senders, own).role() == pb::ACTIVE)) {
    reached("share of a clone copied");
    co_return co_await fetch_originals(peers, senders, own, clones);
  }
  reached("share of a clone encoded");
  std::map<Rank, Parts> columns;
  for (uint32_t column = 0; column < shard.group_size(); ++column) {
    CO_LET(const CloneShares data,
           co_await fetch_originals(peers, senders, data_position(column), clones));
    for (const auto& [rank, bytes] : data) columns[rank].push_back(bytes);
  }
  CloneShares shares;
  for (const auto& [rank, data] : columns) {
    if (data.size() == shard.group_size())
      shares[rank] = shard.scheme().code().encode(raw(own), data, data.front().size());
  }
  co_return shares;
}

bool share_slot(Peers& peers, GroupId senders, const pb::Clone::Stripe& clone) {
  Shard& shard = peers.shard();
  const Shard* local = peers.context().find_shard(senders);
  const Rank original{clone.original()};
  return local != nullptr && local->position() == shard.position() &&
         is_original(shard.scheme(), shard.position(), local->load(original).cells(), clone) &&
         shard.share(Rank{clone.rank()}, {local->id(), original});
}

}  // namespace

Task<Result<Response>> stage_clones(Peers& peers, Leaders leaders, pb::Clone request) {
  const pb::Stage stage = as_stage(request);
  CO_TRY(co_await stage_cells(peers, leaders, stage, Stager::kSender));
  Response response;
  pb::Ranks& held = *response.reply.mutable_ranks();
  Clones elsewhere;
  for (int i = 0; i < request.stripes_size(); ++i) {
    CO_TRY(co_await await_cells(peers, stage, stage.stripes(i)));
    if (share_slot(peers, id_of(request.senders().group()), request.stripes(i))) {
      reached("slot shared with a clone");
      held.add_ranks(request.stripes(i).rank());
    } else {
      elsewhere.push_back(&request.stripes(i));
    }
  }
  if (!elsewhere.empty()) {
    CO_LET(const CloneShares shares, co_await fetch_shares(peers, request.senders(), elsewhere));
    for (const pb::Stage::Stripe& stripe : stage.stripes()) {
      const auto share = shares.find(Rank{stripe.rank()});
      if (share == shares.end()) continue;
      CO_TRY(co_await await_cells(peers, stage, stripe));
      peers.shard().supply(share->first, share->second);
      held.add_ranks(stripe.rank());
    }
  }
  co_await peers.shard().store().sync_all();
  co_return response;
}

Response keep_clones(const Leaders& leaders, const pb::Clone& request) {
  for (ColumnLeader* leader : leaders) {
    Runtime& runtime = leader->peers().runtime();
    StagedCells& staged = leader->staged();
    staged.keep_clones_until(runtime.now() + runtime.limits().time_to_publish);
    for (const pb::Clone::Stripe& clone : request.stripes()) {
      if (leader->reader().at(Rank{clone.rank()}).cell.state() != pb::Cell::STAGED) continue;
      if (clone.complete()) {
        staged.add_clone(Rank{clone.original()}, cell_at(clone.cells(), leader->number()).stamp(),
                         Rank{clone.rank()});
      } else {
        staged.give_up(Rank{clone.rank()});
      }
    }
  }
  return {};
}

}  // namespace lhrs

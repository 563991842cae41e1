#include "server/node/cloning.h"

#include "common/addressing/headroom.h"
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
    for (const pb::Cell& cell : clone.cells()) {
      stripe.add_lengths(cell.length());
      stripe.add_checksums(cell.checksum());
    }
  }
  return stage;
}

// Of the records that the share at this position is made of; 0 if there are none.
uint32_t length_at(const pb::Clone::Stripe& clone, Position position) {
  return is_data(position, clone.cells_size()) ? cell_at(clone.cells(), raw(position)).length()
                                               : longest(clone.cells());
}

// Nothing if the share is made of records of several ranks.
std::optional<Rank> original_at(const Scheme& scheme, const pb::Clone::Stripe& clone,
                                Position position) {
  std::set<Rank> ranks;
  for (int column = 0; column < clone.cells_size(); ++column) {
    if (scheme.covers(position, column) && clone.cells(column).length() > 0)
      ranks.insert(Rank{clone.originals(column)});
  }
  return ranks.size() == 1 ? std::optional(*ranks.begin()) : std::nullopt;
}

// A stamp names one version of the record at a rank, so equal stamps mean equal bytes.
bool is_original(const pb::Cell& cell, const pb::Cell& cloned) {
  if (cloned.length() == 0) return !cell.has_key();
  return is_live(cell) && same_stamp(cell.stamp(), cloned.stamp()) &&
         cell.length() == cloned.length() && cell.checksum() == cloned.checksum();
}

bool are_originals(const Scheme& scheme, Position position, const Cells& cells,
                   const pb::Clone::Stripe& clone) {
  for (uint32_t column = 0; column < scheme.group_size(); ++column) {
    if (scheme.covers(position, column) &&
        !is_original(cell_at(cells, column), cell_at(clone.cells(), column)))
      return false;
  }
  return true;
}

// Without those that have changed, or are damaged.
Task<Result<CloneShares>> fetch_originals(Peers& peers, const pb::View& senders, Position position,
                                          const Clones& wanted) {
  const Scheme& scheme = peers.shard().scheme();
  pb::MemberRequest request;
  Clones clones;
  for (const pb::Clone::Stripe* clone : wanted) {
    if (const auto original = original_at(scheme, *clone, position)) {
      *request.mutable_read_shares()->add_pieces() = whole_piece(*original);
      clones.push_back(clone);
    }
  }
  if (clones.empty()) co_return CloneShares();
  const NodeContext& context = peers.context();
  CO_LET(const Response response,
         co_await context.caller.call(context.map.node(node_of(seat_at(senders, position))),
                                      member_request(senders, std::move(request))));
  const auto& answers = response.reply.shares().shares();
  if (response.parts.size() != clones.size() || std::cmp_not_equal(answers.size(), clones.size()))
    co_return invalid("a member answered with the wrong number of shares");
  CloneShares shares;
  for (int i = 0; i < answers.size(); ++i) {
    const pb::Clone::Stripe& clone = *clones[i];
    if (!answers[i].damaged() && are_originals(scheme, position, answers[i].cells(), clone) &&
        response.parts[i].size() == scheme.extent(position, length_at(clone, position)))
      shares[Rank{clone.rank()}] = response.parts[i];
  }
  co_return shares;
}

Task<Result<CloneShares>> encode_shares(Peers& peers, const pb::View& senders,
                                        const Clones& clones) {
  reached("share of a clone encoded");
  const Shard& shard = peers.shard();
  std::vector<Task<Result<CloneShares>>> fetches;
  fetches.reserve(shard.group_size());
  for (uint32_t column = 0; column < shard.group_size(); ++column)
    fetches.push_back(fetch_originals(peers, senders, data_position(column), clones));
  const auto columns = co_await all(peers.runtime(), std::move(fetches));
  for (const Result<CloneShares>& column : columns) CO_TRY(column);
  CloneShares shares;
  for (const pb::Clone::Stripe* clone : clones) {
    const Rank rank{clone->rank()};
    const uint32_t length = longest(clone->cells());
    Parts data;
    for (uint32_t column = 0; column < shard.group_size(); ++column) {
      const auto found = columns[column]->find(rank);
      if (found != columns[column]->end()) {
        data.push_back(padded(found->second, length));
      } else if (length_at(*clone, data_position(column)) == 0) {
        data.push_back(Bytes::zeros(length));
      }
    }
    if (data.size() == shard.group_size())
      shares[rank] = shard.scheme().code().encode(raw(shard.position()), data, length);
  }
  co_return shares;
}

bool is_sort(const Peers& peers, const pb::View& senders) {
  return id_of(senders.group()) == id_of(peers.view().group());
}

// Parity is new in a sort, and in a bucket that the sending group lacks.
Task<Result<CloneShares>> fetch_shares(Peers& peers, const pb::View& senders,
                                       const Clones& clones) {
  const Position own = peers.shard().position();
  if (peers.shard().is_parity() &&
      (is_sort(peers, senders) || std::cmp_greater_equal(raw(own), senders.seats_size()) ||
       seat_at(senders, own).role() != pb::ACTIVE))
    return encode_shares(peers, senders, clones);
  reached("share of a clone copied");
  return fetch_originals(peers, senders, own, clones);
}

bool share_slot(Peers& peers, GroupId senders, const pb::Clone::Stripe& clone) {
  Shard& shard = peers.shard();
  const Shard* local = peers.context().find_shard(senders);
  const auto original = original_at(shard.scheme(), clone, shard.position());
  return local != nullptr && original && local->position() == shard.position() &&
         are_originals(shard.scheme(), shard.position(), local->load(*original).cells(), clone) &&
         shard.share(Rank{clone.rank()}, {local->id(), *original});
}

Task<Status> adopt_in_column(ColumnLeader& leader, const pb::Clone& request) {
  CO_LET(Lock::Guard guard, co_await leader.enter(true));
  leader.staged().note_sort(leader.peers().runtime().now());
  DeltaBuilder builder = leader.new_delta();
  std::set<Rank> moved;
  for (const pb::Clone::Stripe& clone : request.stripes()) {
    if (!builder.is_staged(leader.reader().at(Rank{clone.rank()}).cell)) continue;
    const int column = static_cast<int>(leader.number());
    const Rank original{clone.originals(column)};
    if (clone.complete() && clone.cells(column).length() > 0 && leader.has_closed(original)) {
      const Located record = leader.reader().at(original);
      if (is_original(record.cell, clone.cells(column)) && moved.insert(original).second &&
          moved.insert(Rank{clone.rank()}).second) {
        reached("record sorted into a stripe");
        builder.move_to_clone(record, Rank{clone.rank()});
        continue;
      }
    }
    reached("record changed while it was sorted");
    leader.staged().give_up(Rank{clone.rank()});
  }
  if (!moved.empty()) leader.submit(builder);
  CO_TRY(co_await leader.await_commit(std::move(guard), false));
  co_return Ok{};
}

}  // namespace

Task<Result<Response>> stage_clones(Peers& peers, Leaders leaders, pb::Clone request) {
  // Until the old ranks are dropped, their records take up room twice.
  NodeStore& store = peers.shard().store();
  if (is_sort(peers, request.senders()) && store.free_bytes() <= headroom_of(store.space().total))
    co_return Error{Code::kNoSpace, "a node's disk is nearly full"};
  const pb::Stage stage = as_stage(request);
  CO_TRY(co_await stage_cells(peers, leaders, stage, Stager::kSender));
  Response response;
  pb::Ranks& held = *response.reply.mutable_ranks();
  Clones elsewhere;
  for (int i = 0; i < request.stripes_size(); ++i) {
    CO_TRY(co_await await_cells(peers, stage, stage.stripes(i)));
    if (length_at(request.stripes(i), peers.shard().position()) == 0) {
      held.add_ranks(request.stripes(i).rank());
    } else if (share_slot(peers, id_of(request.senders().group()), request.stripes(i))) {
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
  co_await store.sync_all();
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
        const int column = static_cast<int>(leader->number());
        staged.add_clone(Rank{clone.originals(column)}, clone.cells(column).stamp(),
                         Rank{clone.rank()});
      } else {
        staged.give_up(Rank{clone.rank()});
      }
    }
  }
  return {};
}

Task<Result<Response>> adopt_clones(Leaders leaders, pb::Clone request) {
  for (ColumnLeader* leader : leaders) CO_TRY(co_await adopt_in_column(*leader, request));
  co_return Response{};
}

Result<Response> list_cells(const Shard& shard, const pb::ListCells& request) {
  if (!shard.is_parity()) return invalid("only a parity bucket knows all columns");
  Response response;
  pb::RankCells& page = *response.reply.mutable_rank_cells();
  page.set_end(request.to());
  shard.list_ranks(Rank{request.from()}, [&](Rank rank, const pb::RankRecord& record) {
    if (std::cmp_equal(page.ranks_size(), shard.store().runtime().limits().ranks_per_slice))
      page.set_end(std::min(page.end(), raw(rank)));
    if (raw(rank) >= page.end()) return false;
    page.add_ranks(raw(rank));
    for (pb::Cell& cell : *page.add_shares()->mutable_cells() = record.cells()) {
      if (cell.has_key()) cell.mutable_key()->clear_name();
    }
    return true;
  });
  return response;
}

}  // namespace lhrs

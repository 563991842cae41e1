// A bucket's part in the steps of its file: splits, merges, and changes of the group size. A step
// has taken place once its giver has switched. The receiver hears of that from whoever comes first.

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"
#include "server/bucket/bucket.h"

namespace lhrs {
namespace {

std::tuple<uint64_t, uint64_t, uint64_t> order_of(uint64_t ticket, const pb::Stamp& fence) {
  return {ticket, fence.epoch(), fence.number()};
}

Error start_again() { return unavailable("the step must start again"); }

void discard_import(pb::BucketState& state) {
  state.set_importing(false);
  state.set_leftovers(true);
}

}  // namespace

Task<Result<Response>> Bucket::reshape(const pb::Reshape& request) {
  if (request.has_next() && state().shape().ticket() < request.ticket())
    CO_TRY(co_await give(request));
  CO_LET(Lock::Guard guard, co_await enter(true));
  if (state().fence() > request.ticket()) co_return unavailable("a later step has begun");
  if (request.fences()) {
    pb::BucketState next = state();
    next.set_fence(request.ticket());
    if (request.discard() && next.importing() && next.import_ticket() < request.ticket()) {
      reached("abandoned merge discarded");
      discard_import(next);
    }
    submit(std::move(next));
  }
  const pb::FileState shape = state().shape();
  CO_LET(Response response, co_await settle(std::move(guard), true));
  *response.reply.mutable_accessed()->mutable_shape() = shape;
  co_return response;
}

Task<Status> Bucket::take_over(const pb::FileState& shape) {
  const auto is_news = [&] {
    return is_here(shape.receiver()) && shape.ticket() > state().shape().ticket();
  };
  if (!is_news()) co_return Ok{};
  CO_LET(const Lock::Guard guard, co_await enter(true));
  if (!is_news()) co_return Ok{};
  pb::BucketState next = state();
  // The copies can only be missing if the bucket was given up since.
  if (!next.importing() || next.import_ticket() != shape.ticket()) {
    spdlog::error("bucket {} has lost the records that were handed to it", raw(id_));
    next.set_lost(true);
  }
  *next.mutable_shape() = shape;
  next.set_level(image_of(shape).level_of(id_));
  next.set_open(true);
  next.set_importing(false);
  switched_at_ = submit(std::move(next));
  co_return Ok{};
}

Task<Result<Response>> Bucket::restart_import(const pb::Import& request, Lock::Guard guard) {
  pb::BucketState next = state();
  next.set_import_ticket(request.ticket());
  *next.mutable_import_fence() = request.fence();
  // Older copies of the same records must go first.
  if (next.importing() || next.leftovers()) {
    reached("split started again");
    if (next.importing()) {
      discard_import(next);
      submit(std::move(next));
    }
    co_return start_again();
  }
  next.set_importing(true);
  submit(std::move(next));
  co_return co_await settle(std::move(guard), false);
}

Task<Result<Response>> Bucket::import(const pb::Import& request, const Parts& parts,
                                      Lock::Guard guard) {
  const auto [ticket, epoch, number] = order_of(state().import_ticket(), state().import_fence());
  const auto order = order_of(request.ticket(), request.fence());
  // An older fence means that the sender was deposed; a gap, that a power cut took a batch.
  if (request.ticket() <= state().shape().ticket() || request.ticket() < state().fence() ||
      order <= std::tuple(ticket, epoch, number))
    co_return start_again();
  if (request.restart()) co_return co_await restart_import(request, std::move(guard));
  if (!state().importing() || order != std::tuple(ticket, epoch, number + 1))
    co_return start_again();
  if (!request.changes().empty() && replicator_.full())
    co_return Error{Code::kNoSpace, "a node's disk is full"};

  Editor editor(peers_, column_);
  CO_TRY(co_await take_in(editor, request, parts));
  std::vector<Rank> ranks;
  for (const pb::CellChange& change : editor.delta.message.changes())
    ranks.push_back(Rank{change.rank()});
  CO_LET(const std::set<Rank> endangered, co_await find_endangered(peers_, std::move(ranks)));
  if (!endangered.empty()) co_return Error{Code::kDamaged, not_decodable_now().message};
  for (const pb::Receipt& receipt : request.receipts()) {
    const auto own = column().receipts.find(receipt.client(), receipt.slot());
    if (!own || own->sequence() < receipt.sequence())
      *editor.delta.message.add_receipts() = receipt;
  }
  pb::BucketState& next = *editor.delta.message.mutable_state() = state();
  *next.mutable_import_fence() = request.fence();
  next.set_lost(request.lost() || (next.open() && next.lost()));
  for (const pb::Rollback& rollback : request.rollbacks())
    add_rollback(*next.mutable_rollbacks(), rollback);
  submit(editor);
  co_return co_await settle(std::move(guard), request.sync());
}

}  // namespace lhrs

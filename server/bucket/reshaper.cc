#include "server/bucket/reshaper.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"
#include "server/bucket/snapshots/era_keeper.h"

namespace lhrs {
namespace {

std::tuple<uint64_t, uint64_t, uint64_t> order_of(uint64_t step_id, const pb::Stamp& fence) {
  return {step_id, fence.epoch(), fence.number()};
}

bool is_offer(const pb::Change& change) { return change.kind() == pb::Change::PUBLISH; }

Error start_again() { return unavailable("the step must start again"); }

void discard_import(pb::BucketState& state) {
  state.set_importing(false);
  state.set_leftovers(true);
}

}  // namespace

Task<Result<Response>> Reshaper::reshape(const pb::Reshape& request) {
  if ((request.has_next() || request.has_ahead()) &&
      leader_.state().shape().step_id() < request.step_id())
    CO_TRY(co_await exporter_.run(request));
  if (request.has_ahead()) co_return Response{};
  CO_LET(Lock::Guard guard, co_await leader_.enter(true));
  if (leader_.state().fence() > request.step_id()) co_return unavailable("a later step has begun");
  if (request.fences()) {
    pb::BucketState next = leader_.state();
    next.set_fence(request.step_id());
    if (request.discard() && next.importing() && next.import_step_id() < request.step_id()) {
      reached("abandoned copies discarded");
      discard_import(next);
    }
    leader_.submit(std::move(next));
  }
  const pb::FileState shape = leader_.state().shape();
  CO_LET(Response response, co_await leader_.await_commit(std::move(guard), true));
  *response.reply.mutable_accessed()->mutable_shape() = shape;
  co_return response;
}

Task<Status> Reshaper::take_over(const pb::FileState& shape) {
  const auto is_news = [&] {
    return leader_.is_here(shape.receiver()) && shape.step_id() > leader_.state().shape().step_id();
  };
  if (!is_news()) co_return Ok{};
  CO_LET(const Lock::Guard guard, co_await leader_.enter(true));
  if (!is_news()) co_return Ok{};
  pb::BucketState next = leader_.state();
  // The copies can only be missing if the bucket was given up since.
  if (!next.importing() || next.import_step_id() != shape.step_id()) {
    spdlog::error("bucket {} has lost the records that were handed to it", raw(leader_.id()));
    next.set_lost(true);
    const pb::Volume& volume = peers_.context().map.volume();
    if (volume.snapshots_version() != 0 && !holds_parity(peers_.file()))
      *next.mutable_eras() = merged(next.eras(), latest_eras(volume));
  }
  *next.mutable_shape() = shape;
  next.set_level(image_of(shape).level_of(leader_.id()));
  next.set_open(true);
  next.set_sweeps_versions(leader_.column().record.versions() > 0);
  next.set_importing(false);
  leader_.staged().expire_clones(kNever);
  leader_.read_leases().expect_unknown();
  leader_.switch_to(std::move(next));
  // The sender may not have known of all snapshots that are gone.
  if (leader_.state().has_eras()) peers_.context().map_changed.notify();
  co_return Ok{};
}

Task<Result<Response>> Reshaper::restart_import(const pb::Import& request, Lock::Guard guard) {
  pb::BucketState next = leader_.state();
  next.set_import_step_id(request.step_id());
  *next.mutable_import_fence() = request.fence();
  // Older copies of the same records must go first.
  if (next.importing() || next.leftovers()) {
    reached("split started again");
    if (next.importing()) {
      discard_import(next);
      leader_.submit(std::move(next));
    }
    co_return start_again();
  }
  next.set_importing(true);
  leader_.submit(std::move(next));
  co_return co_await leader_.await_commit(std::move(guard), false);
}

Task<Result<Response>> Reshaper::import(const pb::Import& request, const Parts& parts,
                                        Lock::Guard guard) {
  const auto [step_id, epoch, number] =
      order_of(leader_.state().import_step_id(), leader_.state().import_fence());
  const auto order = order_of(request.step_id(), request.fence());
  // An older fence means that the sender was deposed; a gap, that a power cut took a batch.
  if (request.step_id() <= leader_.state().shape().step_id() ||
      request.step_id() < leader_.state().fence() || order <= std::tuple(step_id, epoch, number))
    co_return start_again();
  if (request.restart()) co_return co_await restart_import(request, std::move(guard));
  // A split that was prepared ahead goes on under a later step id.
  if (!leader_.state().importing() || order != std::tuple(request.step_id(), epoch, number + 1))
    co_return start_again();
  if (!request.changes().empty() && leader_.replicator().full())
    co_return Error{Code::kNoSpace, "a node's disk is full"};

  DeltaBuilder builder = leader_.new_delta();
  builder.imports = true;
  pb::Accessed answer;
  if (std::ranges::any_of(request.changes(), is_offer)) {
    CO_TRY(co_await accept_offers(builder, request, answer));
  } else {
    CO_TRY(co_await scheme_.take_in(builder, request, parts));
  }
  std::vector<Rank> ranks;
  for (const pb::CellChange& change : builder.delta.message.changes())
    ranks.push_back(Rank{change.rank()});
  CO_LET(const std::set<Rank> endangered, co_await find_endangered(peers_, std::move(ranks)));
  if (!endangered.empty()) co_return Error{Code::kDamaged, not_decodable_now().message};
  for (const pb::Receipt& receipt : request.receipts()) {
    const auto own = leader_.column().receipts.find(receipt.client(), receipt.slot());
    if (!own || own->sequence() < receipt.sequence())
      *builder.delta.message.add_receipts() = receipt;
  }
  pb::BucketState& next = *builder.delta.message.mutable_state() =
      request.has_eras() ? with_eras(leader_, request.eras()) : leader_.state();
  next.set_import_step_id(request.step_id());
  *next.mutable_import_fence() = request.fence();
  next.set_lost(request.lost() || (next.open() && next.lost()));
  for (const pb::Rollback& rollback : request.rollbacks())
    add_rollback(*next.mutable_rollbacks(), rollback);

  leader_.submit(builder);
  if (leader_.state().sweeps_versions()) leader_.cleanup_due().notify();
  CO_LET(Response response, co_await leader_.await_commit(std::move(guard), request.sync()));
  *response.reply.mutable_accessed() = std::move(answer);
  co_return response;
}

Task<Status> Reshaper::accept_offers(DeltaBuilder& builder, const pb::Import& request,
                                     pb::Accessed& answer) {
  BucketScheme::Changes accepted;
  for (const pb::Change& offer : request.changes()) {
    if (!is_offer(offer)) co_return invalid("a batch mixes offers with other changes");
    const auto clone = leader_.staged().take_clone(Rank{offer.rank()}, offer.cell().stamp());
    if (!clone || leader_.reader().at(*clone).cell.state() != pb::Cell::STAGED) {
      reached("offer of a clone declined");
      answer.add_declined(offer.key().name());
      continue;
    }
    reached("record taken from a clone");
    // A copy that an earlier round has sent may be longer, and must not stand in the way.
    pb::Change& change = *accepted.Add();
    change.set_kind(pb::Change::REPLACE);
    *change.mutable_key() = offer.key();
    change.set_tag(offer.cell().tag());
    change.set_birth(offer.birth());
    change.set_rank(raw(*clone));
  }
  co_return co_await scheme_.edit(builder, accepted, Parts(accepted.size()));
}

}  // namespace lhrs

#include "server/bucket/snapshots/era_keeper.h"

namespace lhrs {

pb::BucketState with_eras(const ColumnLeader& leader, const pb::Eras& heard) {
  pb::BucketState next = leader.state();
  *next.mutable_eras() = merged(next.eras(), heard);
  const auto& kept = next.eras().kept();
  if (leader.column().record.versions() > 0 &&
      !std::ranges::includes(kept, leader.state().eras().kept()))
    next.set_sweeps_versions(true);
  return next;
}

Task<Result<Response>> EraKeeper::serve(const pb::EraChange& request) {
  if (request.step() == pb::EraChange::HOLD) co_return co_await hold(request);
  if (request.step() == pb::EraChange::RAISE) co_return co_await raise(request);
  end(request.attempt());
  co_return Response{};
}

Task<Result<Response>> EraKeeper::hold(const pb::EraChange& request) {
  constexpr Duration kLongestHold = 10s;
  CO_LET(Lock::Guard guard, co_await leader_.enter(true));
  if (request.attempt() <= last_ended_ || !leader_.state().open())
    co_return unavailable("the snapshot must be tried again");
  // It was made while the snapshot was pending, so it may have records of that era.
  if (leader_.state().eras().current() >= request.eras().current())
    co_return Error{Code::kOutdated, "the bucket is in that era already"};
  holding_ = request.attempt();
  scope_->spawn(keep_holding(std::move(guard), holding_,
                             leader_.peers().runtime().now() +
                                 std::min(from_milliseconds(request.hold_ms()), kLongestHold)));
  Response response;
  *response.reply.mutable_accessed() = leader_.describe(false);
  co_return response;
}

Task<> EraKeeper::keep_holding(Lock::Guard guard, uint64_t attempt, Time until) {
  // Also when the member is sealed, which cancels this.
  const Finally let_go([&] { end(attempt); });
  co_await ended_.until([&] { return holding_ != attempt; }, until);
  guard.release();
}

void EraKeeper::end(uint64_t attempt) {
  last_ended_ = std::max(last_ended_, attempt);
  if (holding_ == attempt) holding_ = 0;
  ended_.notify();
}

Task<Result<Response>> EraKeeper::raise(const pb::EraChange& request) {
  if (holding_ == 0 || holding_ != request.attempt())
    co_return unavailable("the bucket has let its writers go on");
  const DeltaNumber number = leader_.submit(with_eras(leader_, request.eras()));
  end(request.attempt());
  CO_TRY(co_await leader_.replicator().stable(number));
  co_return Response{};
}

}  // namespace lhrs

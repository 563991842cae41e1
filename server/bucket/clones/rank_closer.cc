#include "server/bucket/clones/rank_closer.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// A step that fails again and again must leave writers most of the time.
constexpr int kRestPerHold = 10;

}  // namespace

Task<Status> RankCloser::close(pb::CloseRanks request) {
  if (leader_.peers().shard().scheme().stripes() != Scheme::Stripes::kOfRecordGroups)
    co_return invalid("the volume's scheme has no generations");
  CO_LET(Lock::Guard guard, co_await leader_.enter(true));
  const Duration longest = runtime_.limits().wait_for_whole_group;
  if (request.hold() != pb::CloseRanks::NOTHING &&
      (has_stepped() || runtime_.now() >= holds_until_ + kRestPerHold * longest)) {
    last_step_ = leader_.state().shape().step_id();
    splits_ = request.hold() == pb::CloseRanks::FOR_SPLIT;
    holds_until_ = runtime_.now() + longest;
  }
  pb::BucketState next = leader_.state();
  next.set_generation(request.generation());
  leader_.submit(std::move(next));
  CO_TRY(co_await leader_.await_commit(std::move(guard), false));
  co_return Ok{};
}

bool RankCloser::holds(const pb::Access& access, const Parts& parts) const {
  return runtime_.now() < holds_until_ && !has_stepped() && !access.write().changes().empty() &&
         total_size(parts) > leader_.peers().shard().store().page_size() &&
         leader_.owns(access.hash()) &&
         (!splits_ || hash_at_level(access.hash(), leader_.state().level() + 1) != leader_.id()) &&
         !leader_.reader().find(access.write().changes(0).key().name());
}

Task<> RankCloser::await_step() {
  reached("new record waits for a step");
  co_await leader_.cleanup_due().until([this] { return has_stepped(); }, holds_until_);
}

}  // namespace lhrs

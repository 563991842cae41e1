#include "server/bucket/column_leader.h"

#include "common/runtime/coverage.h"

namespace lhrs {

ColumnLeader::ColumnLeader(Peers& peers, uint32_t column)
    : peers_(peers),
      column_(column),
      id_(peers.shard().bucket_at(column)),
      reader_(peers, column),
      replicator_(peers, column),
      read_leases_(peers.runtime(), peers.file()),
      lock_(peers.runtime()),
      cleanup_due_(peers.runtime()) {}

Task<Status> ColumnLeader::await_proposal() {
  if (co_await replicator_.progress().until([this] { return !column().proposal(); },
                                            peers_.patience()))
    co_return Ok{};
  co_return unavailable("the bucket has yet to repeat the last write before its failover");
}

Task<Result<Lock::Guard>> ColumnLeader::enter_for_proposal() {
  CO_TRY(co_await replicator_.writable());
  co_return co_await lock_.exclusive();
}

Task<Result<Lock::Guard>> ColumnLeader::enter(bool to_write) {
  if (column().proposal()) CO_TRY(co_await await_proposal());
  CO_TRY(co_await (to_write ? replicator_.writable() : replicator_.readable()));
  // A lease that held after the request arrived is enough: whatever a later epoch does is
  // concurrent with the request.
  Lock::Guard guard = co_await (to_write ? lock_.exclusive() : lock_.shared());
  CO_TRY(co_await replicator_.stable(switched_at_));
  co_return guard;
}

Task<Status> ColumnLeader::await_readable() {
  if (column().proposal()) CO_TRY(co_await await_proposal());
  CO_TRY(co_await replicator_.readable());
  co_return co_await replicator_.stable(switched_at_);
}

// Format 1 has not counted them.
uint64_t ColumnLeader::slot_bytes() const {
  const pb::ColumnRecord& totals = column().record;
  return std::max(totals.slot_bytes(),
                  totals.data_bytes() - totals.records() * peers_.shard().store().page_size());
}

Rollbacks ColumnLeader::rollbacks() const {
  Rollbacks known = state().rollbacks();
  for (const pb::Rollback& rollback : peers_.view().rollbacks()) {
    if (!rollback.has_site() || is_here(rollback.site())) add_rollback(known, rollback);
  }
  return known;
}

pb::Accessed ColumnLeader::describe(bool sync) const {
  pb::Accessed accessed;
  accessed.set_level(state().level());
  accessed.set_own_level(state().level());
  accessed.set_lost(state().lost());
  accessed.set_bucket(raw(id_));
  if (sync) *accessed.mutable_rollbacks() = rollbacks();
  return accessed;
}

Task<Result<Response>> ColumnLeader::await_commit(Lock::Guard guard, bool sync) {
  const DeltaNumber number = replicator_.applied();
  guard.release();
  CO_TRY(co_await (sync ? replicator_.stable(number) : replicator_.committed(number)));
  co_return Response{};
}

// It never falls, or a record could enter a rank that is being dropped.
void ColumnLeader::record_generation(pb::Delta& delta) const {
  if (!delta.has_state()) {
    if (state().generation() == generation()) return;
    reached("generation taken from another column");
    *delta.mutable_state() = state();
  }
  delta.mutable_state()->set_generation(std::max(delta.state().generation(), generation()));
}

Task<> ColumnLeader::await_change(std::string name, Time deadline) {
  Signal changed(peers_.runtime());
  const Finally leave(
      [this, watcher = watchers_.emplace(std::move(name), &changed)] { watchers_.erase(watcher); });
  co_await changed.wait(deadline);
}

void ColumnLeader::note_deletions(uint64_t bytes) {
  constexpr Duration kPause = 5s;
  if (peers_.runtime().now() > last_removal_ + kPause) burst_bytes_ = 0;
  burst_bytes_ = bytes_of_deletion_burst() + bytes;
  burst_generation_ = generation();
}

DeltaNumber ColumnLeader::submit(DeltaBuilder& builder) {
  require(lock_.held_exclusively());
  record_generation(builder.delta.message);
  if (std::ranges::any_of(builder.delta.message.changes(), [this](const pb::CellChange& change) {
        return !change.has_cell() && !has_closed(Rank{change.rank()});
      })) {
    note_deletions(builder.deleted_from_slots);
    last_removal_ = peers_.runtime().now();
    cleanup_due_.notify();
  }
  for (const std::string& name : builder.names) {
    for (auto [next, end] = watchers_.equal_range(name); next != end; ++next)
      next->second->notify();
  }
  if (on_change) std::ranges::for_each(builder.names, on_change);
  const int64_t hidden = column().record.hidden();
  const DeltaNumber number = replicator_.submit(std::move(builder.delta), std::move(builder.names));
  if (column().record.hidden() > hidden) cleanup_due_.notify();
  return number;
}

void ColumnLeader::submit_moves(DeltaBuilder& builder) {
  builder.names.clear();
  const Time removal = last_removal_;
  submit(builder);
  last_removal_ = removal;
}

DeltaNumber ColumnLeader::submit(pb::BucketState next) {
  DeltaBuilder builder = new_delta();
  *builder.delta.message.mutable_state() = std::move(next);
  // Records that a pass over the leftovers has spared may be leftovers now.
  if (builder.delta.message.state().shape().step_id() != state().shape().step_id() ||
      builder.delta.message.state().leftovers() != state().leftovers())
    ++leftover_round_;
  cleanup_due_.notify();
  return submit(builder);
}

}  // namespace lhrs

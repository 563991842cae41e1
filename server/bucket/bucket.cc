#include "server/bucket/bucket.h"

#include "common/runtime/coverage.h"
#include "server/bucket/background/salvage.h"
#include "server/bucket/bucket_reads.h"
#include "server/bucket/bucket_writes.h"

namespace lhrs {

Bucket::Bucket(Peers& peers, uint32_t column, MakeScheme make_scheme)
    : leader_(peers, column),
      scheme_(make_scheme(leader_)),
      endangered_(peers),
      reshaper_(leader_, *scheme_),
      closer_(leader_),
      cleaner_(leader_, *scheme_, endangered_),
      sweeper_(leader_, *scheme_, endangered_) {}

void Bucket::start(Scope& scope) {
  leader_.replicator().start(scope);
  scope.spawn(carry_out_proposal(leader_, *scheme_));
  scope.spawn(cleaner_.run());
  scope.spawn(sweeper_.run());
  scope.spawn(deletions_.run());
  eras_.start(scope);
  versions_.start(scope);
  scope.spawn(salvage(leader_, *scheme_));
  scheme_->start(scope);
}

// It waits for the disk without the lock, so that requests which the cache can serve go past it.
Task<Result<Bucket::Outcome>> Bucket::serve(const pb::Access& access, const Parts& parts) {
  if (access.read().has_watch()) co_await await_watched(leader_, access.read());
  for (CacheMisses misses(leader_.peers().shard().store().fetcher());; co_await misses.fetch()) {
    auto outcome = co_await try_to_serve(access, parts, misses);
    if (!outcome || misses.empty()) co_return outcome;
  }
}

Task<Result<Bucket::Outcome>> Bucket::try_to_serve(const pb::Access& access, const Parts& parts,
                                                   CacheMisses& misses) {
  CO_TRY(scheme_->admit(access));
  if (access.has_shape()) CO_TRY(co_await reshaper_.take_over(access.shape()));
  if (!scheme_->needs_lock(access)) {
    CO_TRY(co_await leader_.await_readable());
    if (!leader_.owns(access.hash())) co_return forward(access);
    CO_LET(Response response, co_await scheme_->answer(access));
    co_return Outcome(std::move(response));
  }
  if (access.has_reshape() || access.has_era_change()) {
    CO_LET(Response response, co_await (access.has_reshape() ? reshaper_.reshape(access.reshape())
                                                             : eras_.serve(access.era_change())));
    co_return Outcome(std::move(response));
  }
  if (access.has_hash() == access.has_import()) co_return invalid("the request has no key");
  if (closer_.holds(access, parts)) co_await closer_.await_step();
  // A write that only passes through must not wait for room here.
  const bool passing = access.has_hash() && !leader_.owns(access.hash());
  if (access.has_write() && !passing) look_ahead(leader_, access.write(), parts, misses);
  if (!misses.empty()) co_return Outcome();
  CO_LET(Lock::Guard guard,
         co_await leader_.enter(!passing && !access.has_read() && !access.has_sync()));
  if (access.has_hash() && !leader_.owns(access.hash())) co_return forward(access);
  Runtime& runtime = leader_.peers().runtime();
  // Unless it waits for readers, a merge has made the bucket the owner meanwhile.
  if (const Time free_at = leader_.read_leases().end_for(access.client(), access.write());
      passing || free_at > runtime.now()) {
    guard.release();
    co_await runtime.sleep(std::max<Duration>(free_at - runtime.now(), 0s));
    co_return co_await try_to_serve(access, parts, misses);
  }
  bool revoked = false;
  if (access.client() != 0)
    misses.attempt([&] { revoked = leader_.column().receipts.revoked(access.client()); });
  // A read finds its own misses first, and is then repeated too.
  if (!misses.empty() && !access.has_read()) co_return Outcome();
  if (revoked) {
    reached("revoked client refused");
    co_return (
        co_await refuse_for_good(leader_, access.write(), std::move(guard),
                                 "this mount was silent for too long, and has lost its lease"))
        .error();
  }
  const pb::Accessed before = leader_.describe(false);
  CO_LET(Response response, co_await dispatch(access, parts, std::move(guard), misses));
  pb::Accessed& accessed = *response.reply.mutable_accessed();
  accessed.MergeFrom(before);
  accessed.set_hops(access.hops());
  if (access.has_sync()) *accessed.mutable_rollbacks() = leader_.rollbacks();
  co_return Outcome(std::move(response));
}

Task<Result<Response>> Bucket::dispatch(const pb::Access& access, const Parts& parts,
                                        Lock::Guard guard, CacheMisses& misses) {
  if (access.has_read()) return read_records(leader_, access, std::move(guard), misses);
  if (access.has_write())
    return write_records(leader_, *scheme_, access.write(), parts, std::move(guard));
  if (access.has_import()) return reshaper_.import(access.import(), parts, std::move(guard));
  if (scheme_->apply(access)) return leader_.await_commit(std::move(guard), false);
  if (access.has_revoke()) revoke(access.revoke());
  if (access.has_forget_loss()) forget_loss();
  return leader_.await_commit(std::move(guard), true);
}

Bucket::Outcome Bucket::forward(const pb::Access& access) const {
  if (!leader_.state().open()) {
    // The client tries again, since passing it on could take any number of hops.
    Response response;
    response.reply.mutable_accessed()->set_closed(true);
    if (leader_.state().shape().has_sender())
      *response.reply.mutable_accessed()->mutable_shape() = leader_.state().shape();
    return response;
  }
  const Peers& peers = leader_.peers();
  const pb::FileState& known = later_of(
      later_of(peers.context().map.file(peers.file()), access.shape()), leader_.state().shape());
  return Forward{site_of(known, next_hop(access.hash(), leader_.id(), leader_.state().level())),
                 known};
}

void Bucket::revoke(uint64_t client) {
  DeltaBuilder builder = leader_.new_delta();
  pb::Receipt& revocation = *builder.delta.message.add_receipts();
  revocation.set_client(client);
  revocation.set_time(leader_.peers().runtime().wall_time());
  leader_.submit(builder);
}

void Bucket::forget_loss() {
  DeltaBuilder builder = leader_.new_delta();
  pb::BucketState& next = *builder.delta.message.mutable_state() = leader_.state();
  // fsck marks only what the live tree has lost.
  if (next.lost() && next.has_eras()) next.mutable_eras()->set_damaged(next.eras().current());
  next.set_lost(false);
  leader_.submit(builder);
}

bool Bucket::at_rest() const {
  return !leader_.column().proposal() && !leader_.state().leftovers() &&
         leader_.column().record.hidden() == 0 && cleaner_.at_rest() && !versions_.has_work() &&
         !report().undelivered();
}

pb::BucketReport Bucket::report() const {
  const pb::BucketState& state = leader_.state();
  pb::BucketReport report;
  report.set_column(leader_.number());
  report.set_level(state.level());
  report.set_lost(state.lost());
  report.set_open(state.open());
  report.set_leftovers(state.leftovers() || state.importing());
  *report.mutable_shape() = state.shape();
  report.set_records(leader_.column().record.records());
  report.set_data_bytes(leader_.column().record.data_bytes());
  report.set_slot_bytes(leader_.slot_bytes());
  report.set_version_bytes(leader_.column().record.version_bytes());
  report.set_trash_bytes(leader_.column().record.trash_bytes());
  const bool erases = state.leftovers() || sweeper_.has_work() || versions_.has_work();
  report.set_cleaning_up((erases && endangered_.known().empty()) || cleaner_.compacts());
  report.set_salvaging(state.salvaging());
  scheme_->add_to(report);
  return report;
}

}  // namespace lhrs

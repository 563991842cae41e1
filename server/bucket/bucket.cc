#include "server/bucket/bucket.h"

#include "common/rpc/handshake.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr uint32_t kMostSlots = 1 << 16;

Error refusal(Code code) {
  if (code == Code::kDamaged) return undecodable();
  if (code == Code::kOutdated) return {code, "the record keeps changing"};
  return {code, code == Code::kNoSpace ? "a node's disk is full" : "a condition does not hold"};
}

}  // namespace

Bucket::Bucket(Peers& peers, uint32_t column)
    : peers_(peers),
      column_(column),
      id_(peers.shelf().bucket_at(column)),
      reader_(peers, column),
      replicator_(peers, column),
      lock_(peers.runtime()),
      removed_(peers.runtime()) {}

void Bucket::start(Scope& scope) {
  replicator_.start(scope);
  scope.spawn(keep_tidy());
  scope.spawn(keep_sweeping());
  scope.spawn(salvage());
}

Bucket::Outcome Bucket::forward(const pb::Access& access) const {
  if (!state().open()) {
    // The client tries again, since passing it on could take any number of hops.
    Response response;
    response.reply.mutable_accessed()->set_closed(true);
    if (state().shape().has_giver())
      *response.reply.mutable_accessed()->mutable_shape() = state().shape();
    return response;
  }
  const pb::FileState& known =
      later_of(later_of(peers_.host().map.file(id_of(peers_.view().group()).file), access.shape()),
               state().shape());
  return Forward{site_of(known, next_hop(access.hash(), id_, state().level())), known};
}

Task<Result<Lock::Guard>> Bucket::enter(bool to_write) {
  CO_TRY(co_await (to_write ? replicator_.writable() : replicator_.readable()));
  // A lease that held after the request arrived is enough: whatever a later epoch does is
  // concurrent with the request.
  Lock::Guard guard = co_await (to_write ? lock_.exclusive() : lock_.shared());
  CO_TRY(co_await replicator_.stable(switched_at_));
  co_return guard;
}

Task<Result<Bucket::Outcome>> Bucket::serve(const pb::Access& access, const Parts& parts) {
  if (access.has_shape()) CO_TRY(co_await take_over(access.shape()));
  if (access.has_reshape()) {
    CO_LET(Response response, co_await reshape(access.reshape()));
    co_return Outcome(std::move(response));
  }
  if (access.has_hash() == access.has_import()) co_return invalid("the request has no key");
  // A write that only passes through must not wait for room here.
  const bool passing = access.has_hash() && !owns(access.hash());
  CO_LET(Lock::Guard guard, co_await enter(!passing && !access.has_read() && !access.has_sync()));
  if (access.has_hash() && !owns(access.hash())) co_return forward(access);
  if (passing) {
    // A merge has made the bucket the owner meanwhile.
    guard.release();
    co_return co_await serve(access, parts);
  }
  if (access.client() != 0 && column().receipts.revoked(access.client())) {
    reached("revoked client refused");
    co_return Error{Code::kRevoked, "this mount was silent for too long, and has lost its lease"};
  }
  const uint32_t level = state().level();
  const bool lost = state().lost();
  CO_LET(Response response, co_await dispatch(access, parts, std::move(guard)));
  pb::Accessed& accessed = *response.reply.mutable_accessed();
  accessed.set_level(level);
  accessed.set_own_level(level);
  accessed.set_lost(lost);
  accessed.set_bucket(raw(id_));
  accessed.set_hops(access.hops());
  if (access.has_sync() || access.write().sync()) *accessed.mutable_rollbacks() = rollbacks();
  co_return Outcome(std::move(response));
}

Task<Result<Response>> Bucket::dispatch(const pb::Access& access, const Parts& parts,
                                        Lock::Guard guard) {
  switch (access.operation_case()) {
    case pb::Access::kRead:
      return read(access.read(), std::move(guard));
    case pb::Access::kWrite:
      return write(access.write(), parts, std::move(guard));
    case pb::Access::kImport:
      return import(access.import(), parts, std::move(guard));
    case pb::Access::kRevoke:
    case pb::Access::kForgetLoss:
      note(access);
      return settle(std::move(guard), true);
    default:
      return settle(std::move(guard), true);
  }
}

Rollbacks Bucket::rollbacks() const {
  Rollbacks known = state().rollbacks();
  for (const pb::Rollback& rollback : peers_.view().rollbacks()) {
    if (!rollback.has_site() || is_here(rollback.site())) add_rollback(known, rollback);
  }
  return known;
}

void Bucket::note(const pb::Access& access) {
  Editor editor(peers_, column_);
  if (access.has_revoke()) {
    pb::Receipt& revocation = *editor.delta.message.add_receipts();
    revocation.set_client(access.revoke());
    revocation.set_time(peers_.runtime().wall_time());
  } else {
    *editor.delta.message.mutable_state() = state();
    editor.delta.message.mutable_state()->set_lost(false);
  }
  submit(editor);
}

// Lets others in, and waits until all that was applied so far can no longer be undone.
Task<Result<Response>> Bucket::settle(Lock::Guard guard, bool sync) {
  const uint64_t number = replicator_.applied();
  guard.release();
  CO_TRY(co_await (sync ? replicator_.stable(number) : replicator_.committed(number)));
  co_return Response{};
}

uint64_t Bucket::submit(Editor& editor) {
  if (std::ranges::any_of(editor.delta.message.changes(), [](const pb::CellChange& change) {
        return !change.has_cell() && !is_stripe(Rank{change.rank()});
      })) {
    last_removal_ = peers_.runtime().now();
    removed_.notify();
  }
  if (on_change_) std::ranges::for_each(editor.names, on_change_);
  const bool had_hidden = column().record.hidden() > 0;
  const uint64_t number = replicator_.submit(std::move(editor.delta), std::move(editor.names));
  if (!had_hidden && column().record.hidden() > 0) removed_.notify();
  return number;
}

uint64_t Bucket::submit(pb::BucketState next) {
  Editor editor(peers_, column_);
  *editor.delta.message.mutable_state() = std::move(next);
  // Records that a pass over the leftovers has spared may be leftovers now.
  if (editor.delta.message.state().shape().ticket() != state().shape().ticket() ||
      editor.delta.message.state().leftovers() != state().leftovers())
    ++leftover_rounds_;
  removed_.notify();
  return submit(editor);
}

Task<Result<Response>> Bucket::write(const pb::Write& request, const Parts& parts,
                                     Lock::Guard guard) {
  const pb::Receipt& ticket = request.receipt();
  if (ticket.slot() == 0 || ticket.slot() >= kMostSlots) co_return invalid("a write needs a slot");
  auto receipt = column().receipts.find(ticket.client(), ticket.slot());
  if (receipt && receipt->sequence() > ticket.sequence()) {
    co_return invalid("the client has given this write up");
  }
  if (receipt && receipt->sequence() == ticket.sequence()) {
    reached("retry answered from its receipt");
  } else {
    CO_LET(receipt, co_await apply(request, parts));
  }
  const pb::Receipt answer = receipt.value_or(ticket);
  const uint64_t number = replicator_.applied();
  CO_LET(Response response,
         co_await settle(std::move(guard), request.sync() && answer.refusal() == 0));
  if (answer.refusal() != 0) co_return refusal(static_cast<Code>(answer.refusal()));
  response.reply.mutable_accessed()->set_growth(answer.growth());
  response.reply.mutable_accessed()->set_lengthened(answer.lengthened());
  pb::LogPosition& position = *response.reply.mutable_accessed()->mutable_position();
  *position.mutable_site() = make_site(id_, peers_.group_size());
  *position.mutable_stamp() = make_stamp(peers_.view().epoch(), number);
  co_return response;
}

Task<Result<pb::Receipt>> Bucket::apply(const pb::Write& request, const Parts& parts) {
  pb::Receipt receipt = request.receipt();
  receipt.set_time(peers_.runtime().wall_time());
  Editor editor(peers_, column_);
  if (const Status planned = co_await plan(editor, request, parts); planned) {
    receipt.set_growth(editor.growth);
    receipt.set_lengthened(editor.lengthened);
  } else if (planned.is(Code::kUnavailable) || planned.is(Code::kInvalid)) {
    co_return planned.error();
  } else {
    receipt.set_refusal(raw(planned.error().code));
    editor.delta = {};
    editor.names.clear();
  }
  // The first copy of a retried write may still be on its way, and must get the same answer.
  if (editor.names.empty() && !request.retry()) co_return receipt;
  *editor.delta.message.add_receipts() = receipt;
  submit(editor);
  co_return receipt;
}

Task<Status> Bucket::plan(Editor& editor, const pb::Write& request, const Parts& parts) {
  for (const pb::Condition& condition : request.conditions()) {
    CO_LET(const bool held, co_await holds(condition));
    if (!held) co_return refusal(Code::kConflict);
  }
  for (const pb::Change& change : request.changes()) {
    if (!owns(change.key().hash()))
      co_return Error{Code::kConflict, "a batch must stay within one bucket"};
    if (!change.unless_newer()) continue;
    const auto record = reader_.find(change.key().name());
    if (record && (record->cell.tag() & ~kLostFlag) > change.tag())
      co_return refusal(Code::kOutdated);
  }
  if (!request.use_reserve() && !request.changes().empty() && full()) {
    reached("write refused for lack of space");
    co_return refusal(Code::kNoSpace);
  }
  co_return co_await edit(editor, request.changes(), parts);
}

Task<Status> Bucket::edit(Editor& editor, const Changes& changes, const Parts& parts) {
  CO_TRY(check_changes(changes, parts, peers_.shelf().store().ranks().largest_record()));
  auto payload = parts.begin();
  for (const pb::Change& change : changes) {
    // The bytes around the update would read as zeros, where they may have been lost.
    if (state().lost() && change.kind() == pb::Change::UPDATE &&
        !reader_.find(change.key().name())) {
      co_return undecodable();
    }
    CO_TRY(co_await editor.add(change, *payload++));
    // It could never reach the other members.
    if (total_size(editor.delta.payloads) > kLargestFrame * 3 / 4)
      co_return invalid("a batch changes too much");
  }
  co_return Ok{};
}

pb::BucketReport Bucket::report() const {
  pb::BucketReport report;
  report.set_column(column_);
  report.set_level(state().level());
  report.set_lost(state().lost());
  report.set_open(state().open());
  report.set_leftovers(state().leftovers() || state().importing());
  *report.mutable_shape() = state().shape();
  report.set_records(column().record.records());
  report.set_data_bytes(column().record.data_bytes());
  const bool clears =
      state().leftovers() || (column().record.hidden() > 0 && !neighbours_give_next());
  report.set_tidying((clears && endangered_.empty()) || (untidy() && may_compact()));
  report.set_salvaging(state().salvaging());
  return report;
}

}  // namespace lhrs

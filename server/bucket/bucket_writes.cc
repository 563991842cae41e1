#include "server/bucket/bucket_writes.h"

#include "common/addressing/admission/authority.h"
#include "common/runtime/coverage.h"
#include "server/bucket/bucket_reads.h"

namespace lhrs {
namespace {

constexpr uint32_t kMostSlots = 1 << 16;

Error refusal(Code code) {
  if (code == Code::kDamaged) return undecodable();
  if (code == Code::kOutdated) return {code, "the record keeps changing"};
  return {code, code == Code::kNoSpace ? "a node's disk is full" : "a condition does not hold"};
}

bool has_slot(const pb::Write& request) {
  return request.receipt().slot() != 0 && request.receipt().slot() < kMostSlots;
}

bool is_behind_barrier(const ColumnLeader& leader, const pb::Write& request) {
  return request.barrier() < leader.state().eras().barrier() && !request.changes().empty() &&
         !(leader.peers().file() == FileId::kNames && is_bookkeeping(request));
}

Task<Status> plan_write(ColumnLeader& leader, BucketScheme& scheme, DeltaBuilder& builder,
                        const pb::Write& request, const Parts& parts) {
  // It may have been acknowledged while there was room.
  const auto lacks_room = [&] { return scheme.full() && !leader.column().proposal(); };
  for (const pb::Condition& condition : request.conditions()) {
    CO_LET(const bool held, co_await holds(leader, condition, request));
    if (!held) co_return refusal(Code::kConflict);
  }
  for (const pb::Change& change : request.changes()) {
    if (!leader.owns(change.key().hash()))
      co_return Error{Code::kConflict, "a batch must stay within one bucket"};
    if (is_version(change.key().name())) co_return invalid("an old version cannot be changed");
    if (!change.unless_newer()) continue;
    const auto record = leader.reader().find(change.key().name());
    if (record && (record->cell.tag() & ~kLostFlag) > change.tag())
      co_return refusal(Code::kOutdated);
  }
  if (!request.use_reserve() && !request.changes().empty() && lacks_room()) {
    reached("write refused for lack of space");
    co_return refusal(Code::kNoSpace);
  }
  CO_TRY(co_await scheme.edit(builder, request.changes(), parts));
  // What was meant to free space would take more.
  co_return builder.copies_for_snapshots&& lacks_room() ? refusal(Code::kNoSpace) : Status(Ok{});
}

// The old leader may have had the bytes that cannot be decoded now, and have acknowledged it.
pb::BucketState with_proposal_undone(const ColumnLeader& leader, const pb::Proposal& proposal) {
  reached("proposal met a damaged record");
  pb::Rollback rollback;
  *rollback.mutable_site() = make_site(leader.id(), leader.peers().group_size());
  *rollback.mutable_kept() = make_stamp(Epoch{proposal.epoch()}, leader.column().applied());
  pb::BucketState next = leader.state();
  add_rollback(*next.mutable_rollbacks(), rollback);
  return next;
}

Task<Result<pb::Receipt>> apply_write(ColumnLeader& leader, BucketScheme& scheme,
                                      const pb::Write& request, const Parts& parts) {
  pb::Receipt receipt = request.receipt();
  receipt.set_time(leader.peers().runtime().wall_time());
  DeltaBuilder builder = leader.new_delta();
  if (const Status planned = co_await plan_write(leader, scheme, builder, request, parts);
      planned) {
    receipt.set_growth(builder.growth);
    receipt.set_lengthened(builder.lengthened);
  } else if (planned.is(Code::kUnavailable) || planned.is(Code::kInvalid)) {
    co_return planned.error();
  } else {
    receipt.set_refusal(raw(planned.error().code));
    builder.delta = {};
    builder.names.clear();
    if (const auto& proposal = leader.column().proposal(); proposal && planned.is(Code::kDamaged))
      *builder.delta.message.mutable_state() = with_proposal_undone(leader, *proposal);
  }
  // Another copy may still be on its way or with the followers, and must get the same answer.
  if (builder.names.empty() && !request.retry() && !request.proposed()) co_return receipt;
  *builder.delta.message.add_receipts() = receipt;
  leader.submit(builder);
  co_return receipt;
}

pb::Voucher voucher_for(const pb::Write& request, const pb::Accessed& answer) {
  pb::Voucher voucher;
  voucher.set_client(request.receipt().client());
  voucher.set_sequence(request.receipt().sequence());
  voucher.set_sync(request.sync());
  *voucher.mutable_answer() = answer;
  return voucher;
}

Task<Status> apply_proposal(ColumnLeader& leader, BucketScheme& scheme, pb::Proposal proposal) {
  CO_LET(const Lock::Guard guard, co_await leader.enter_for_proposal());
  const pb::Write& write = proposal.write();
  const Receipts& receipts = leader.column().receipts;
  const auto receipt = receipts.find(write.receipt().client(), write.receipt().slot());
  if (has_slot(write) && leader.owns(proposal.hash()) && !receipts.revoked(proposal.client()) &&
      !is_behind_barrier(leader, write) &&
      (!receipt || receipt->sequence() < write.receipt().sequence())) {
    Parts parts;
    for (const std::string& part : proposal.parts()) parts.push_back(Bytes::copy_of(part));
    const auto applied = co_await apply_write(leader, scheme, write, parts);
    if (applied.is(Code::kUnavailable)) co_return applied.error();
    reached("proposal carried out");
  }
  // Any Δ-record frees the place.
  if (leader.column().proposal()) leader.submit(leader.state());
  co_return Ok{};
}

}  // namespace

Task<> carry_out_proposal(ColumnLeader& leader, BucketScheme& scheme) {
  Runtime& runtime = leader.peers().runtime();
  const auto& proposal = leader.column().proposal();
  if (proposal)
    co_await runtime.sleep(leader.read_leases().end_for(proposal->client(), proposal->write()) -
                           runtime.now());
  while (proposal) {
    if (!co_await apply_proposal(leader, scheme, *proposal)) co_await runtime.sleep(50ms);
  }
}

Task<Result<Response>> displace_proposal(ColumnLeader& leader) {
  CO_LET(const Lock::Guard guard, co_await leader.enter(true));
  leader.submit(leader.state());
  co_return Response{};
}

Task<Result<Response>> refuse_for_good(ColumnLeader& leader, const pb::Write& request,
                                       Lock::Guard guard, std::string reason) {
  if (request.proposed()) CO_TRY(co_await leader.await_commit(std::move(guard), true));
  co_return Error{Code::kRevoked, std::move(reason)};
}

void look_ahead(ColumnLeader& leader, const pb::Write& request, const Parts& parts,
                CacheMisses& misses) {
  misses.attempt(
      [&] { leader.column().receipts.find(request.receipt().client(), request.receipt().slot()); });
  for (const pb::Condition& condition : request.conditions()) {
    // Only one of them is set.
    const std::string name = condition.absent() + condition.present() + condition.equals().name();
    if (!name.empty()) misses.attempt([&] { leader.reader().find(name); });
  }
  for (int i = 0; i < request.changes_size() && std::cmp_less(i, parts.size()); ++i) {
    const pb::Change& change = request.changes(i);
    std::optional<Located> record;
    misses.attempt([&] { record = leader.reader().find(change.key().name()); });
    if (!record || !record->record.has_slot()) continue;
    const std::span one(&*record, 1);
    const pb::Eras& eras = leader.state().eras();
    const bool is_kept = is_seen(eras, record->cell.birth(), eras.current());
    if (change.kind() == pb::Change::UPDATE || change.kind() == pb::Change::MIX ||
        change.kind() == pb::Change::ZERO) {
      leader.reader().read_stored(
          one, is_kept ? 0 : change.offset(),
          is_kept ? UINT32_MAX : std::max<uint32_t>(change.length(), parts[i].size()), misses);
    } else if (!leader.has_closed(record->rank) && !is_kept) {
      leader.reader().read_stored(one, 0, UINT32_MAX, misses);
    }
  }
}

Task<Result<Response>> write_records(ColumnLeader& leader, BucketScheme& scheme,
                                     const pb::Write& request, const Parts& parts,
                                     Lock::Guard guard) {
  const pb::Receipt& asked = request.receipt();
  if (!has_slot(request)) co_return invalid("a write needs a slot");
  const DeltaNumber before = leader.replicator().applied();
  auto receipt = leader.column().receipts.find(asked.client(), asked.slot());
  if (receipt && receipt->sequence() > asked.sequence()) {
    co_return invalid("the client has given this write up");
  }
  if (receipt && receipt->sequence() == asked.sequence()) {
    reached("retry answered from its receipt");
  } else if (is_behind_barrier(leader, request)) {
    reached("write refused at a barrier");
    co_return co_await refuse_for_good(
        leader, request, std::move(guard),
        "a snapshot is being restored, or has been since this began");
  } else {
    CO_LET(receipt, co_await apply_write(leader, scheme, request, parts));
  }
  const pb::Receipt answer = receipt.value_or(asked);
  pb::Accessed accessed = leader.describe(request.sync());
  accessed.set_growth(answer.growth());
  accessed.set_lengthened(answer.lengthened());
  pb::LogPosition& position = *accessed.mutable_position();
  *position.mutable_site() = make_site(leader.id(), leader.peers().group_size());
  *position.mutable_stamp() = make_stamp(leader.peers().epoch(), leader.replicator().applied());
  if (request.direct() && answer.refusal() == 0 && leader.replicator().applied() != before) {
    pb::Voucher voucher = voucher_for(request, accessed);
    if (request.proposed() && !request.sync()) leader.replicator().vouch_for_proposal(voucher);
    leader.replicator().vouch_for_last(std::move(voucher));
  }
  // A power cut must not leave a refused proposal without its receipt.
  const bool syncs = answer.refusal() == 0 ? request.sync() : request.proposed();
  CO_LET(Response response, co_await leader.await_commit(std::move(guard), syncs));
  if (answer.refusal() != 0) co_return refusal(static_cast<Code>(answer.refusal()));
  *response.reply.mutable_accessed() = std::move(accessed);
  co_return response;
}

}  // namespace lhrs

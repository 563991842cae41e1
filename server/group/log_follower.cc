#include "server/group/log_follower.h"

#include "common/client/proposals.h"
#include "common/runtime/coverage.h"
#include "server/store/cache/cold_reads.h"

namespace lhrs {
namespace {

// The client has then had this member's word already.
bool is_proposed(const StoredColumn& column, const pb::Voucher& voucher) {
  const auto& held = column.proposal();
  return held && held->client() == voucher.client() &&
         held->write().receipt().sequence() == voucher.sequence();
}

}  // namespace

Task<Result<Response>> LogFollower::append(pb::Append request, Parts parts) {
  const uint32_t column = request.column();
  if (!shard_.columns().contains(column)) co_return co_await take_notice(std::move(request));
  if (peers_.is_self(*leader_of(peers_.view(), column)))
    co_return invalid("this member leads that column");
  const DeltaNumber stable{request.stable()};
  auto owed = std::move(*request.mutable_vouchers());
  CO_LET(const std::vector<Delta> deltas, unpack(std::move(request), parts));
  if (!deltas.empty()) {
    std::ignore = co_await shard_.store().await_room(peers_.patience());
    co_await prefetch_for(shard_, deltas);
  }
  for (const Delta& delta : deltas) {
    // A batch is sent again if its answer was lost.
    if (delta.number() <= shard_.applied(column)) continue;
    if (delta.number() > shard_.applied(column) + 1) co_return invalid("a Δ-record is missing");
    const auto voucher = std::ranges::find(owed, delta.number(), VoucherQueue::number_of);
    const bool owes = voucher != owed.end() && !is_proposed(shard_.column(column), *voucher);
    shard_.apply(column, delta);
    if (owes) vouchers(column).add(*voucher);
  }
  shard_.trim(column, stable, deltas.empty());
  last_heard_[column] = peers_.runtime().now();
  Response response;
  response.reply.mutable_appended()->set_full(shard_.store().full());
  response.reply.mutable_appended()->set_crowded(shard_.store().is_crowded());
  response.reply.mutable_appended()->set_overrun(shard_.store().is_overrun());
  response.reply.mutable_appended()->set_generation(shard_.generation());
  co_return response;
}

Result<Response> LogFollower::hold_proposal(const pb::Access& access, const Parts& parts) {
  const uint32_t number = access.bucket() % peers_.group_size();
  if (!shard_.columns().contains(number) || peers_.is_self(*leader_of(peers_.view(), number)) ||
      !shard_.owns(number, access.hash()) ||
      !may_be_proposed(peers_.context().map.volume(), access, parts))
    return unavailable("this member cannot hold that write");
  const StoredColumn& column = shard_.column(number);
  const pb::Receipt& asked = access.write().receipt();
  // Its own Δ-record may have overtaken it.
  std::optional<pb::Receipt> receipt;
  CacheMisses(shard_.store().fetcher()).attempt([&] {
    receipt = column.receipts.find(asked.client(), asked.slot());
  });
  if (column.proposal() || (receipt && receipt->sequence() >= asked.sequence())) {
    reached("proposal came too late");
    return unavailable("the next place in the log is taken");
  }
  pb::Proposal proposal;
  proposal.set_hash(access.hash());
  proposal.set_client(access.client());
  proposal.set_epoch(raw(peers_.epoch()));
  *proposal.mutable_write() = access.write();
  for (const Bytes& part : parts) proposal.add_parts(part.data(), part.size());
  shard_.set_proposal(number, std::move(proposal));
  if (Scope& watch = watches_[number]; watch.empty()) watch.spawn(displace_when_stale(number));
  Response response;
  pb::LogPosition& position = *response.reply.mutable_accessed()->mutable_position();
  *position.mutable_site() = make_site(shard_.bucket_at(number), peers_.group_size());
  *position.mutable_stamp() = make_stamp(peers_.epoch(), column.applied() + 1);
  position.set_proposed(true);
  return response;
}

// One that never reaches the bucket could otherwise be carried out by a failover days later.
Task<> LogFollower::displace_when_stale(uint32_t column) {
  constexpr Duration kStaleAfter = 1s;
  pb::MemberRequest request;
  request.set_displace(column);
  while (shard_.column(column).proposal()) {
    const DeltaNumber before = shard_.applied(column);
    co_await peers_.runtime().sleep(kStaleAfter);
    if (shard_.applied(column) != before) continue;
    reached("stale proposal displaced");
    std::ignore = co_await peers_.call(*leader_of(peers_.view(), column), request);
  }
}

Task<Result<Response>> LogFollower::take_notice(pb::Append request) {
  if (request.column() >= peers_.group_size() || !request.deltas().empty())
    co_return invalid("this member does not follow that column");
  if (!request.notice()) co_return Response{};
  pb::MemberRecord record = shard_.record();
  record.set_noticed(record.noticed() | 1U << request.column());
  shard_.save(std::move(record));
  co_await shard_.store().sync();
  co_return Response{};
}

Task<Result<Response>> LogFollower::flush(pb::Flush request) {
  if (!shard_.columns().contains(request.column())) co_return invalid("no such column here");
  if (!co_await shard_.advanced().until(
          [&] { return shard_.applied(request.column()) >= DeltaNumber{request.through()}; },
          peers_.patience())) {
    co_return unavailable("this member lags behind its group");
  }
  co_await shard_.store().sync();
  vouchers(request.column()).note_synced(DeltaNumber{request.through()});
  co_return Response{};
}

}  // namespace lhrs

#include "server/group/log_follower.h"

#include "server/store/cache/cold_reads.h"

namespace lhrs {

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
    shard_.apply(column, delta);
    const auto voucher = std::ranges::find(owed, delta.number(), VoucherQueue::number_of);
    if (voucher != owed.end()) vouchers(column).add(*voucher);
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

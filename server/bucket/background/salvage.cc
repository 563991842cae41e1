#include "server/bucket/background/salvage.h"

namespace lhrs {
namespace {

Task<Status> salvage_slice(ColumnLeader& leader, const BucketScheme& scheme, std::string& cursor) {
  using enum BucketScheme::OutsideParity;
  if (!leader.reader().failure_is_final() || scheme.outside_parity() == kAway)
    co_return not_decodable_now();
  CO_LET(Lock::Guard guard, co_await leader.enter(true));
  Shard& shard = leader.peers().shard();
  const bool holds_bytes = shard.position() == shard.scheme().home_of(leader.number());
  std::vector<Located> doubtful;
  std::optional<std::string> next;
  size_t seen = 0;
  uint64_t bytes = 0;
  shard.list(leader.number(), cursor, "", [&](std::string_view name, Rank rank) {
    if (seen++ == leader.peers().runtime().limits().records_per_cleanup ||
        bytes >= shard.store().ranks().largest_record()) {
      next = name;
      return false;
    }
    Located record = leader.reader().at(rank);
    if (holds_bytes && !record.record.damaged()) return true;
    bytes += record.cell.length();
    doubtful.push_back(std::move(record));
    return true;
  });
  std::vector<std::optional<Bytes>> values(doubtful.size());
  if (scheme.outside_parity() != kGivenUp) {
    CO_LET(values, co_await leader.reader().read(doubtful, 0, UINT32_MAX));
  }
  DeltaBuilder builder = leader.new_delta();
  for (size_t i = 0; i < doubtful.size(); ++i) {
    if (const auto& value = values[i]; value && holds_bytes) shard.supply(doubtful[i].rank, *value);
    // Copies that a step has made or left are removed by that step.
    if (!values[i] && leader.owns(doubtful[i].cell.key().hash())) builder.give_up(doubtful[i]);
  }
  if (!next && holds_bytes) co_await shard.store().sync_all();
  if (!next) (*builder.delta.message.mutable_state() = leader.state()).set_salvaging(false);
  if (!next || !builder.names.empty()) leader.submit(builder);
  cursor = next.value_or("");
  CO_TRY(co_await leader.await_commit(std::move(guard), false));
  co_return Ok{};
}

}  // namespace

Task<> salvage(ColumnLeader& leader, const BucketScheme& scheme) {
  for (std::string cursor; leader.state().salvaging();) {
    const Status done = co_await salvage_slice(leader, scheme, cursor);
    co_await leader.peers().runtime().sleep(done ? 0ms : 100ms);
  }
}

}  // namespace lhrs

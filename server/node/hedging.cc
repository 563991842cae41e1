#include "server/node/hedging.h"

#include "server/bucket/column_reader.h"

namespace lhrs {
namespace {

// A later epoch would have sealed a group size of complete members, and so one of these. Each seat
// that is not active may have such a member outside this epoch.
Task<Status> confirm_epoch(Peers& peers, NodeId without) {
  std::vector<const pb::Seat*> others = members_of(peers.view());
  std::erase_if(others, [&](const pb::Seat* seat) {
    return seat->role() == pb::ABSENT || peers.is_self(*seat);
  });
  const size_t needed = others.size() + 1 - peers.group_size() +
                        std::ranges::count_if(peers.view().seats(), [](const pb::Seat& seat) {
                          return seat.role() != pb::ACTIVE && !seat.fresh();
                        });
  std::erase_if(others, [&](const pb::Seat* seat) { return node_of(*seat) == without; });
  if (others.size() < needed) co_return unavailable("too few members can vouch for the epoch");
  pb::MemberRequest request;
  request.mutable_read_shares();
  std::vector<Task<Result<Response>>> calls;
  for (const pb::Seat* seat : std::span(others).first(needed))
    calls.push_back(peers.call(*seat, request));
  co_return co_await all_ok(peers.runtime(), std::move(calls));
}

}  // namespace

Task<Result<Response>> answer_hedged_read(Peers& peers, pb::Access access) {
  const Shard& shard = peers.shard();
  const Error refusal = unavailable("only the bucket itself can answer this read");
  const uint32_t number = access.bucket() % peers.group_size();
  const pb::Read& request = access.read();
  const pb::Seat* own = seat_of(peers.view(), peers.context().node);
  if (!shard.is_parity() || own->role() != pb::ACTIVE || request.names_size() != 1 ||
      request.as_of() != 0)
    co_return refusal;
  const StoredColumn& column = shard.column(number);
  ColumnReader reader(peers, number);
  std::optional<Located> record;
  bool revoked = false;
  for (CacheMisses misses(shard.store().fetcher());; co_await misses.fetch()) {
    misses.attempt([&] { revoked = column.receipts.revoked(access.client()); });
    misses.attempt([&] { record = reader.find(request.names(0)); });
    if (misses.empty()) break;
  }
  if (!shard.owns(number, access.hash()) || column.record.state().lost() || revoked ||
      column.proposal())
    co_return refusal;
  if (record ? !column.log.touching(record->rank, column.stable).empty()
             : column.stable < column.applied())
    co_return refusal;

  Response response;
  const auto decode_it = [&]() -> Task<Status> {
    if (!record) co_return Ok{};
    const uint32_t length = request.has_length() ? request.length() : UINT32_MAX;
    const auto bytes = co_await reader.read(*record, request.offset(), length);
    if (!bytes || record->record.damaged() ||
        !same_stamp(reader.at(record->rank).cell.stamp(), record->cell.stamp()))
      co_return refusal;
    *response.reply.mutable_accessed()->add_records() =
        to_message(*record, true, request.with_versions());
    response.parts.push_back(*bytes);
    co_return Ok{};
  };
  std::vector<Task<Status>> steps;
  steps.push_back(decode_it());
  steps.push_back(confirm_epoch(peers, node_of(*leader_of(peers.view(), number))));
  CO_TRY(co_await all_ok(peers.runtime(), std::move(steps)));
  response.reply.mutable_accessed()->set_bucket(access.bucket());
  peers.runtime().meters().read_bytes += total_size(response.parts);
  co_return response;
}

}  // namespace lhrs

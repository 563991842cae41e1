// A parity member's part in hedged reads. It has every committed Δ-record of its epoch, so it may
// answer if the record's last change can no longer be undone and the epoch is still the latest.
#include "server/node/tenure.h"

namespace lhrs {

// A later epoch would have sealed a group size of complete members, and so one of these. Each seat
// that is not active may have such a member outside this epoch.
Task<Status> Tenure::confirm_epoch(uint32_t without) {
  std::vector<const pb::Seat*> others = members_of(peers_.view());
  std::erase_if(others, [&](const pb::Seat* seat) {
    return seat->role() == pb::ABSENT || peers_.is_self(*seat);
  });
  const size_t needed = others.size() + 1 - peers_.group_size() +
                        std::ranges::count_if(peers_.view().seats(), [](const pb::Seat& seat) {
                          return seat.role() != pb::ACTIVE && !seat.fresh();
                        });
  std::erase_if(others, [&](const pb::Seat* seat) { return seat->node() == without; });
  if (others.size() < needed) co_return unavailable("too few members can vouch for the epoch");
  pb::MemberRequest request;
  request.mutable_read_shares();
  std::vector<Task<Result<Response>>> calls;
  for (const pb::Seat* seat : std::span(others).first(needed))
    calls.push_back(peers_.call(*seat, request));
  co_return co_await all_ok(peers_.runtime(), std::move(calls));
}

Task<Result<Response>> Tenure::read_around(pb::Access access) {
  const Error refusal = unavailable("only the bucket itself can answer this read");
  const uint32_t number = access.bucket() % peers_.group_size();
  const pb::Read& request = access.read();
  const pb::Seat* own = seat_of(peers_.view(), peers_.host().node);
  if (!running_ || !shelf_.is_parity() || own->role() != pb::ACTIVE || request.names_size() != 1 ||
      !shelf_.owns(number, access.hash()))
    co_return refusal;
  const Shelf::Column& column = shelf_.column(number);
  if (column.record.state().lost() || column.receipts.revoked(access.client())) co_return refusal;
  ColumnReader reader(peers_, number);
  const auto record = reader.find(request.names(0));
  if (record ? !column.log.touching(record->rank, column.stable).empty()
             : column.stable < column.record.applied())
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
  steps.push_back(confirm_epoch(leader_of(peers_.view(), number)->node()));
  CO_TRY(co_await all_ok(peers_.runtime(), std::move(steps)));
  response.reply.mutable_accessed()->set_bucket(access.bucket());
  peers_.runtime().meters().read_bytes += total_size(response.parts);
  co_return response;
}

}  // namespace lhrs

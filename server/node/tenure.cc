#include "server/node/tenure.h"

#include "server/parity/record_groups.h"
#include "server/schemes/buckets.h"

namespace lhrs {

Tenure::Tenure(Host& host, Shelf& shelf, const pb::View& view)
    : peers_(host, shelf, view), shelf_(shelf), repairer_(peers_) {
  for (const auto& [number, column] : shelf.columns()) {
    // Every member synced all that it had applied before the epoch began; a parity file has not.
    if (shelf.scheme().kind() != SchemeKind::kLhg)
      shelf.trim(number, column.record.applied(), true);
    if (peers_.is_self(*leader_of(view, number)))
      (buckets_[number] = make_bucket(peers_, number))->start(tasks_);
  }
  tasks_.spawn(repairer_.run());
}

void Tenure::end() {
  running_ = false;
  tasks_.cancel();
  for (auto& [column, bucket] : buckets_) bucket->replicator().retire();
}

Bucket* Tenure::bucket(uint32_t column) {
  const auto found = buckets_.find(column);
  return found == buckets_.end() ? nullptr : found->second.get();
}

Task<Result<Response>> Tenure::serve(pb::MemberRequest request, Parts parts) {
  Response response;
  switch (request.operation_case()) {
    case pb::MemberRequest::kAppend:
      if (!shelf_.columns().contains(request.append().column()))
        co_return co_await take_notice(request.append());
      co_return co_await append(std::move(*request.mutable_append()), std::move(parts));
    case pb::MemberRequest::kFlush:
      co_return co_await flush(request.flush());
    case pb::MemberRequest::kStage:
      co_return co_await stage(std::move(*request.mutable_stage()), std::move(parts));
    case pb::MemberRequest::kFindVoid:
      co_return co_await find_void(std::move(*request.mutable_find_void()));
    case pb::MemberRequest::kReadShares:
      co_return co_await serve_shares(peers_, std::move(*request.mutable_read_shares()));
    case pb::MemberRequest::kReadSegments: {
      request.mutable_read_segments()->clear_target();
      CO_LET(response, co_await serve_shares(peers_, std::move(*request.mutable_read_segments())));
      peers_.host().pacer.note_use(total_size(response.parts));
      peers_.runtime().meters().read_bytes += total_size(response.parts);
      co_return response;
    }
    case pb::MemberRequest::kListStamps:
      if (bucket(request.list_stamps().column()) == nullptr) break;
      *response.reply.mutable_stamps() = Repairer::list_stamps(shelf_, request.list_stamps());
      co_return response;
    case pb::MemberRequest::kScrub: {
      CO_LET(*response.reply.mutable_scrubbed(), co_await scrub(request.scrub()));
      co_return response;
    }
    case pb::MemberRequest::kStart:
      co_return response;
    default:
      break;
  }
  co_return invalid("a member cannot serve this request");
}

Task<Result<Response>> Tenure::append(pb::Append request, Parts parts) {
  const uint32_t column = request.column();
  const uint64_t stable = request.stable();
  if (buckets_.contains(column)) co_return invalid("this member leads that column");
  CO_LET(const std::vector<Delta> deltas, unpack(std::move(request), parts));
  if (!deltas.empty()) std::ignore = co_await shelf_.store().await_room(peers_.patience());
  for (const Delta& delta : deltas) {
    // A batch is sent again if its answer was lost.
    if (delta.message.number() <= shelf_.applied(column)) continue;
    if (delta.message.number() > shelf_.applied(column) + 1)
      co_return invalid("a Δ-record is missing");
    shelf_.apply(column, delta);
  }
  shelf_.trim(column, stable, deltas.empty());
  last_heard_[column] = peers_.runtime().now();
  Response response;
  response.reply.mutable_appended()->set_full(shelf_.store().full());
  co_return response;
}

Task<Result<Response>> Tenure::take_notice(pb::Append request) {
  if (request.column() >= peers_.group_size() || !request.deltas().empty())
    co_return invalid("this member does not follow that column");
  if (!request.notice()) co_return Response{};
  pb::MemberRecord record = shelf_.record();
  record.set_noticed(record.noticed() | 1U << request.column());
  shelf_.save(std::move(record));
  co_await shelf_.store().sync();
  co_return Response{};
}

Task<Result<Response>> Tenure::flush(pb::Flush request) {
  if (!shelf_.columns().contains(request.column())) co_return invalid("no such column here");
  if (!co_await shelf_.advanced().until(
          [&] { return shelf_.applied(request.column()) >= request.through(); },
          peers_.patience())) {
    co_return unavailable("this member lags behind its group");
  }
  co_await shelf_.store().sync();
  co_return Response{};
}

Task<Result<pb::Scrubbed>> Tenure::scrub(pb::Scrub request) {
  if (id_of(peers_.view().group()).file != FileId::kParity)
    return repairer_.scrub(Rank{request.from()});
  return audit_parity(peers_.host(), {shelf_.bucket_at(0), std::min(request.level(), 31U)},
                      request.versions_only());
}

void Tenure::report(pb::MemberReport& report) const {
  for (const auto& [column, bucket] : buckets_) *report.add_buckets() = bucket->report();
  if (!running_) return;
  report.set_running_epoch(epoch());
  for (const uint32_t node : peers_.unheard()) report.add_unheard(node);
  report.set_repairing(repairer_.repairing());
  report.set_out_of_room(repairer_.out_of_room());
}

}  // namespace lhrs

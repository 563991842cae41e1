#include "server/node/member.h"

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"

namespace lhrs {

Member::Member(Host& host, Store& store, ShelfId shelf, pb::MemberRecord record)
    : host_(host),
      shelf_(store, shelf, std::move(record)),
      promised_(shelf_.record().joined_epoch()) {
  // A former run of the process may have granted leases up to its death.
  for (const auto& [number, column] : shelf_.columns()) {
    granted_until_[number] = promised_ == 0 ? Time() : host.runtime.now() + kLease;
  }
}

template <class Change>
void Member::update_record(Change change) {
  pb::MemberRecord record = shelf_.record();
  change(record);
  shelf_.save(std::move(record));
}

void Member::serve(Call call) {
  pb::MemberRequest& request = *call.request.mutable_member();
  const uint64_t epoch = request.epoch();
  if (request.has_seal() && epoch > promised_) {
    call.answer(seal(epoch));
  } else if (epoch != promised_ || step_ == Step::kIdle) {
    reached("request of another epoch refused");
    call.answer(unavailable("the member is in another epoch"));
  } else if (request.has_fetch_log()) {
    call.answer(fetch_log(request.fetch_log()));
  } else if (request.has_fetch_column()) {
    call.answer(fetch_column(request.fetch_column()));
  } else if (request.has_prepare() && step_ == Step::kSealed && changing_.empty()) {
    auto task = prepare(request.prepare());
    changing_.spawn(answer(std::move(call), std::move(task)));
  } else if (request.has_install() && step_ == Step::kPrepared) {
    auto task = install(request.install());
    changing_.spawn(answer(std::move(call), std::move(task)));
  } else {
    // Another member's request may overtake the coordinator's word, and proves that it was given. A
    // client's proves nothing.
    if (step_ == Step::kInstalled && !is_from_client(request)) {
      step_ = Step::kStarted;
      tenure_ = std::make_unique<Tenure>(host_, shelf_, shelf_.record().view());
    }
    if (step_ != Step::kStarted) return;
    auto task = tenure_->serve(std::move(request), std::move(call.parts));
    tenure_->spawn(answer(std::move(call), std::move(task)));
  }
}

Response Member::seal(uint64_t epoch) {
  changing_.cancel();
  if (tenure_) {
    tenure_->end();
    for (const auto& [column, heard] : tenure_->last_heard())
      granted_until_[column] = heard + kLease;
  }
  promised_ = epoch;
  step_ = Step::kSealed;
  sealed_at_ = host_.runtime.now();
  Response response;
  pb::Sealed& sealed = *response.reply.mutable_sealed();
  sealed.set_whole(shelf_.record().whole());
  sealed.set_joined_epoch(shelf_.record().joined_epoch());
  for (uint32_t number = 0; number < shelf_.group_size(); ++number) {
    pb::Sealed::Column& column = *sealed.add_columns();
    if (!shelf_.columns().contains(number)) continue;
    column.set_applied(shelf_.applied(number));
    column.set_trimmed(shelf_.column(number).record.trimmed());
    column.set_lease_ms(to_milliseconds(granted_until_[number] - sealed_at_));
  }
  return response;
}

Task<Result<Response>> Member::prepare(pb::Prepare request) {
  if (std::cmp_not_equal(request.sources_size(), shelf_.group_size())) {
    co_return invalid("every column needs a source");
  }
  tenure_.reset();
  if (request.mode() != pb::Prepare::ROLL_FORWARD) {
    update_record([](pb::MemberRecord& record) { record.set_whole(false); });
  }
  for (const auto& [number, column] : shelf_.columns()) {
    const pb::Prepare::Source& source = request.sources(static_cast<int>(number));
    CO_TRY(co_await (request.mode() == pb::Prepare::ROLL_FORWARD ? roll_forward(number, source)
                                                                 : adopt(number, source)));
  }
  update_record([&](pb::MemberRecord& record) {
    record.set_joined_epoch(promised_);
    record.set_whole(request.mode() != pb::Prepare::LEARN);
  });
  co_await shelf_.store().sync();
  step_ = Step::kPrepared;
  co_return Response{};
}

Task<Result<Response>> Member::ask(uint32_t node, pb::MemberRequest request) const {
  return host_.caller.call(host_.map.node(NodeId{node}),
                           member_request(shelf_.record().group(), promised_, std::move(request)));
}

Task<Status> Member::roll_forward(uint32_t column, pb::Prepare::Source source) {
  while (shelf_.applied(column) < source.applied()) {
    reached("rolled forward");
    pb::MemberRequest request;
    request.mutable_fetch_log()->set_column(column);
    request.mutable_fetch_log()->set_after(shelf_.applied(column));
    CO_LET(const Response response, co_await ask(source.node(), std::move(request)));
    CO_LET(const std::vector<Delta> deltas, unpack(response.reply.log(), response.parts));
    if (deltas.empty()) co_return invalid("the source has no more Δ-records");
    for (const Delta& delta : deltas) shelf_.apply(column, delta);
  }
  co_return Ok{};
}

Task<Status> Member::adopt(uint32_t column, pb::Prepare::Source source) {
  if (source.has_blank()) {
    pb::ColumnState state;
    *state.mutable_state() = source.blank();
    shelf_.adopt(column, state, true);
    co_return Ok{};
  }
  for (std::string cursor;;) {
    pb::MemberRequest request;
    request.mutable_fetch_column()->set_column(column);
    request.mutable_fetch_column()->set_receipts_from(cursor);
    CO_LET(const Response response, co_await ask(source.node(), std::move(request)));
    shelf_.adopt(column, response.reply.column(), cursor.empty());
    cursor = response.reply.column().next();
    if (cursor.empty()) co_return Ok{};
  }
}

Task<Result<Response>> Member::install(pb::View view) {
  const pb::Seat* seat = seat_of(view, host_.node);
  if (seat == nullptr || seat->position() != shelf_.position())
    co_return invalid("the view does not have this member");
  update_record([&](pb::MemberRecord& record) { *record.mutable_view() = std::move(view); });
  co_await shelf_.store().sync();
  step_ = Step::kInstalled;
  co_return Response{};
}

Result<Response> Member::fetch_log(const pb::FetchLog& request) const {
  if (!shelf_.columns().contains(request.column())) return invalid("no such column here");
  const Shelf::Column& column = shelf_.column(request.column());
  if (request.after() < column.record.trimmed()) return unavailable("the log is shorter than that");
  Response response;
  for (uint64_t last = request.after(); last < column.record.applied() &&
                                        total_size(response.parts) < kLargestRecord &&
                                        response.parts.size() < kKiB;) {
    pack(column.log.read(++last), *response.reply.mutable_log(), response.parts);
  }
  return response;
}

Result<Response> Member::fetch_column(const pb::FetchColumn& request) const {
  if (!shelf_.columns().contains(request.column())) return invalid("no such column here");
  const Shelf::Column& column = shelf_.column(request.column());
  Response response;
  pb::ColumnState& state = *response.reply.mutable_column();
  state.set_applied(column.record.applied());
  state.set_data_bytes(column.record.data_bytes());
  state.set_settled(column.stable);
  *state.mutable_state() = column.record.state();
  *state.mutable_next() = request.receipts_from();
  for (pb::Receipt& receipt : column.receipts.page(*state.mutable_next())) {
    *state.add_receipts() = std::move(receipt);
  }
  return response;
}

void Member::allow_reads(const pb::View& view, Time since) {
  // The coordinator waits out this lease only if it has not sealed the member since.
  if (!tenure_ || tenure_->epoch() != view.epoch() || since <= sealed_at_) return;
  if (Bucket* bucket = tenure_->bucket(shelf_.position())) {
    reached("reads allowed in a stranded group");
    bucket->replicator().allow_reads(since + kLease);
  }
}

pb::MemberReport Member::report() const {
  const pb::MemberRecord& record = shelf_.record();
  pb::MemberReport report;
  *report.mutable_group() = record.group();
  report.set_position(record.position());
  report.set_whole(record.whole());
  report.set_joined_epoch(record.joined_epoch());
  report.set_stored_bytes(shelf_.stored_bytes());
  if (tenure_) tenure_->report(report);
  return report;
}

}  // namespace lhrs

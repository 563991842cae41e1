#include "server/node/member.h"

#include "common/addressing/settings.h"
#include "common/base/format.h"
#include "common/runtime/coverage.h"
#include "server/node/preparation.h"

namespace lhrs {

Member::Member(NodeContext& context, NodeStore& store, ShardId shard, pb::MemberRecord record)
    : context_(context),
      shard_(store, shard, std::move(record)),
      promised_{shard_.record().joined_epoch()},
      crashed_(shard_.record().closed_epoch() != shard_.record().view().epoch()) {
  shard_.on_write = [this] { mark_active(); };
  mark_active();
  // A former run of the process may have granted leases up to its death.
  for (const auto& [number, column] : shard_.columns()) {
    granted_until_[number] = promised_ == Epoch{} ? Time() : context.runtime.now() + kLease;
  }
}

template <class Change>
void Member::update_record(Change change) {
  pb::MemberRecord record = shard_.record();
  change(record);
  shard_.save(std::move(record));
}

void Member::serve(Call call) {
  mark_active();
  pb::MemberRequest& request = *call.request.mutable_member();
  const Epoch epoch{request.epoch()};
  if (request.has_seal() && epoch > promised_) {
    call.answer(seal(epoch));
  } else if (epoch != promised_ || step_ == Step::kIdle) {
    reached("request of another epoch refused");
    call.answer(unavailable("the member is in another epoch"));
  } else if (asks_for_column(request)) {
    call.answer(serve_column(shard_, request));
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
      running_ = std::make_unique<RunningMember>(context_, shard_, shard_.record().view());
    }
    if (step_ != Step::kStarted) return;
    auto task = running_->serve(std::move(request), std::move(call.parts));
    running_->spawn(answer(std::move(call), std::move(task)));
  }
}

void Member::close_epoch() {
  changing_.cancel();
  if (running_) {
    running_->end();
    for (const auto& [column, heard] : running_->follower().last_heard())
      granted_until_[column] = heard + kLease;
  }
  // A power cut keeps a prefix of the log, so this entry vouches for all before it.
  const uint64_t epoch = shard_.record().view().epoch();
  if (!crashed_ && shard_.record().closed_epoch() != epoch)
    update_record([epoch](pb::MemberRecord& record) { record.set_closed_epoch(epoch); });
}

void Member::retire() {
  mark_active();
  close_epoch();
  running_.reset();
  step_ = Step::kIdle;
}

pb::Sealed Member::holdings() const {
  const pb::MemberRecord& record = shard_.record();
  pb::Sealed sealed;
  sealed.set_format(kFormat);
  sealed.set_whole(record.whole());
  sealed.set_joined_epoch(record.joined_epoch());
  sealed.set_installed_epoch(record.view().epoch());
  sealed.set_crashed(crashed_);
  for (uint32_t number = 0; number < shard_.group_size(); ++number) {
    pb::Sealed::Column& column = *sealed.add_columns();
    column.set_noticed((record.noticed() >> number & 1) != 0);
    if (!shard_.columns().contains(number)) continue;
    const pb::ColumnRecord& held = shard_.column(number).record;
    column.set_applied(held.applied());
    column.set_trimmed(held.trimmed());
    column.set_last_epoch(held.last_epoch());
    if (!record.whole()) *column.mutable_last_whole() = held.last_whole();
    column.set_records(held.records());
  }
  return sealed;
}

Response Member::seal(Epoch epoch) {
  require(epoch > promised_);
  close_epoch();
  promised_ = epoch;
  step_ = Step::kSealed;
  sealed_at_ = context_.runtime.now();
  Response response;
  pb::Sealed& sealed = *response.reply.mutable_sealed() = holdings();
  for (const auto& [column, until] : granted_until_)
    sealed.mutable_columns(static_cast<int>(column))
        ->set_lease_ms(to_milliseconds(until - sealed_at_));
  for (const auto& [number, column] : shard_.columns()) {
    if (const auto& held = column.proposal())
      *sealed.mutable_columns(static_cast<int>(number))->mutable_proposal() = *held;
  }
  return response;
}

Task<Result<Response>> Member::prepare(pb::Prepare request) {
  mark_active();
  running_.reset();
  CO_TRY(co_await prepare_shard(context_, shard_, promised_, std::move(request)));
  step_ = Step::kPrepared;
  co_return Response{};
}

Task<Result<Response>> Member::install(pb::View view) {
  const pb::Seat* seat = seat_of(view, context_.node);
  if (seat == nullptr || position_of(*seat) != shard_.position())
    co_return invalid("the view does not have this member");
  update_record([&](pb::MemberRecord& record) {
    *record.mutable_view() = std::move(view);
    record.clear_noticed();
  });
  crashed_ = false;
  co_await shard_.store().sync();
  step_ = Step::kInstalled;
  co_return Response{};
}

void Member::allow_reads(const pb::View& view, Time since) {
  // The coordinator waits out this lease only if it has not sealed the member since.
  if (!running_ || running_->epoch() != epoch_of(view) || since <= sealed_at_) return;
  if (Bucket* bucket = running_->bucket(raw(shard_.position()))) {
    reached("reads allowed below quorum");
    bucket->leader().replicator().allow_reads(since + kLease);
  }
}

pb::MemberReport Member::report() const {
  const pb::MemberRecord& record = shard_.record();
  pb::MemberReport report;
  *report.mutable_group() = record.group();
  report.set_position(record.position());
  report.set_whole(record.whole());
  report.set_joined_epoch(record.joined_epoch());
  report.set_stored_bytes(shard_.stored_bytes());
  if (running_) running_->report(report);
  const pb::View* latest = context_.map.view(id_of(record.group()));
  if (latest == nullptr || report.running_epoch() != latest->epoch() || !all_active(*latest))
    *report.mutable_holdings() = holdings();
  return report;
}

}  // namespace lhrs

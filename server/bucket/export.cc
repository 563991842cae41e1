#include "server/bucket/export.h"

#include <set>

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr size_t kChangesPerBatch = 16;
// After so many rounds of changed records, writers are held until the rest is sent.
constexpr int kMostRoundsBesideWriters = 4;

class Export {
 public:
  Export(ColumnLeader& sender, BucketScheme& scheme, const pb::Reshape& request, uint64_t& batches)
      : sender_(sender),
        scheme_(scheme),
        batches_(batches),
        request_(request),
        target_{request.next().receiver().bucket()},
        splits_(target_ > sender.id()) {
    sender.on_change = [this](const std::string& name) {
      if (name < cursor_ || scanned_) changed_.insert(name);
    };
  }
  Export(const Export&) = delete;
  Export& operator=(const Export&) = delete;
  ~Export() { sender_.on_change = nullptr; }

  Task<Status> run() {
    batch_.set_restart(true);
    CO_TRY(co_await send());
    const NodeContext& context = sender_.peers().context();
    while (!scanned_) {
      // Writers must not keep a bucket from splitting for ever.
      const bool yields = !splits_ || std::cmp_less(sender_.column().record.data_bytes() / 2,
                                                    context.map.settings().bucket_size());
      CO_TRY(co_await sender_.peers().context().throttle.run(
          copy_beside_writers(), yields ? Throttle::Yield::kFar : Throttle::Yield::kNever));
    }
    for (int round = 0; round < kMostRoundsBesideWriters; ++round) {
      for (const size_t goal = taken_ + changed_.size(); taken_ < goal;)
        CO_TRY(co_await copy_beside_writers());
    }
    // Syncing now leaves little to sync while writers are held.
    batch_.set_sync(true);
    CO_TRY(co_await send());
    co_return co_await switch_over();
  }

 private:
  Task<Result<uint64_t>> copy_beside_writers() {
    CO_LET(Lock::Guard guard, co_await sender_.enter(false));
    CO_TRY(co_await pack(scanned_ ? take_changed() : scan_on()));
    guard.release();
    const uint64_t bytes = total_size(parts_);
    CO_TRY(co_await send());
    co_return bytes;
  }

  Task<Status> switch_over() {
    CO_LET(const Lock::Guard guard, co_await sender_.enter(true));
    while (!changed_.empty()) {
      CO_TRY(co_await pack(take_changed()));
      CO_TRY(co_await send());
    }
    // A receipt outlives a failed attempt at the target, so its write must not be undone here.
    CO_TRY(co_await sender_.replicator().stable(sender_.replicator().applied()));
    CO_TRY(co_await scheme_.ready_switch());
    for (std::string cursor; !batch_.sync();) {
      for (pb::Receipt& receipt :
           sender_.column().receipts.page(cursor, limits_.receipts_per_page)) {
        *batch_.add_receipts() = std::move(receipt);
      }
      batch_.set_sync(cursor.empty());
      if (!batch_.sync()) CO_TRY(co_await send());
    }
    *batch_.mutable_rollbacks() = sender_.rollbacks();
    CO_TRY(co_await send());
    pb::BucketState state = sender_.state();
    *state.mutable_shape() = request_.next();
    state.set_level(state.level() + (splits_ ? 1 : 0));
    state.set_open(splits_);
    state.set_importing(false);
    state.set_leftovers(true);
    // The next `enter` waits until this is stable, and so before anyone hears of it.
    sender_.switch_to(std::move(state));
    co_return Ok{};
  }

  bool moves(const pb::Cell& cell) const {
    const uint64_t hash = cell.key().hash();
    return sender_.owns(hash) &&
           (!splits_ || hash_at_level(hash, sender_.state().level() + 1) == target_);
  }
  bool has_room(size_t records) const {
    return records < limits_.records_per_export &&
           bytes_ < sender_.peers().shard().store().ranks().largest_record();
  }
  void consider(Located record, std::vector<Located>& records) {
    if (!moves(record.cell)) return;
    bytes_ += record.cell.length();
    records.push_back(std::move(record));
  }

  std::vector<Located> scan_on() {
    std::vector<Located> records;
    size_t seen = 0;
    scanned_ = true;
    sender_.peers().shard().list(sender_.number(), std::string(cursor_), "",
                                 [&](std::string_view name, Rank rank) {
                                   cursor_ = name;
                                   scanned_ = has_room(seen++);
                                   if (scanned_) consider(sender_.reader().at(rank), records);
                                   return scanned_;
                                 });
    return records;
  }

  std::vector<Located> take_changed() {
    reached("split copied a record again");
    std::vector<Located> records;
    for (size_t seen = 0; !changed_.empty() && has_room(seen); ++seen, ++taken_) {
      const std::string name = std::move(changed_.extract(changed_.begin()).value());
      // The target's Δ-record carries what the change replaces, which may be of any size.
      bytes_ += sender_.peers().shard().store().ranks().largest_record() / kChangesPerBatch;
      if (auto record = sender_.reader().find(name)) {
        consider(std::move(*record), records);
        continue;
      }
      pb::Change& change = *batch_.add_changes();
      change.set_kind(pb::Change::ERASE);
      change.mutable_key()->set_name(name);

      parts_.emplace_back();
    }
    return records;
  }

  Task<Status> pack(std::vector<Located> records) {
    CO_LET(const auto values, co_await sender_.reader().read(records, 0, UINT32_MAX));
    for (size_t i = 0; i < records.size(); ++i) {
      if (!values[i] && !sender_.reader().failure_is_final())
        co_return Error{Code::kDamaged, not_decodable_now().message};
      const pb::Cell& cell = records[i].cell;
      pb::Change& change = *batch_.add_changes();
      *change.mutable_key() = cell.key();
      change.set_length(cell.length());
      change.set_tag(values[i] ? cell.tag() : cell.tag() | kLostFlag);
      change.set_rank(raw(records[i].rank));
      *change.mutable_cell() = cell;
      parts_.push_back(values[i].value_or(Bytes()));
    }
    co_return Ok{};
  }

  Task<Status> send() {
    if (sender_.state().fence() > request_.step_id())
      co_return unavailable("the step was called off");
    CO_TRY(co_await scheme_.ready_batch(batch_, parts_, request_));
    const Peers& peers = sender_.peers();
    pb::Request request;
    pb::Access& access = *request.mutable_access();
    access.set_file(peers.view().group().file());
    access.set_bucket(raw(target_));
    access.set_group_size(request_.next().receiver().group_size());
    pb::Import& import = *access.mutable_import() = std::exchange(batch_, {});
    import.mutable_fence()->set_epoch(peers.view().epoch());
    import.mutable_fence()->set_number(++batches_);
    import.set_step_id(request_.step_id());
    import.set_lost(sender_.state().lost());
    bytes_ = 0;
    const NodeContext& context = peers.context();
    const pb::NodeInfo* node =
        context.map.server_of(&request_.receivers(), request_.next().receiver());
    CO_TRY(co_await context.caller.call(node, std::move(request), std::exchange(parts_, {})));
    co_return Ok{};
  }

  ColumnLeader& sender_;
  BucketScheme& scheme_;
  uint64_t& batches_;
  const Limits& limits_ = sender_.peers().runtime().limits();
  const pb::Reshape& request_;
  BucketId target_;
  bool splits_;
  std::string cursor_;  // names below it have been copied
  bool scanned_ = false;
  std::set<std::string> changed_;
  size_t taken_ = 0;
  pb::Import batch_;
  Parts parts_;
  uint64_t bytes_ = 0;
};

}  // namespace

Task<Status> export_records(ColumnLeader& sender, BucketScheme& scheme, const pb::Reshape& step,
                            uint64_t& batches) {
  if (sender.on_change) co_return unavailable("the bucket is still at an earlier attempt");
  if (!sender.state().open() || !sender.is_here(step.next().sender()) ||
      !is_group_size(step.next().receiver().group_size())) {
    co_return invalid("the bucket is not the sender of this step");
  }
  co_return co_await Export(sender, scheme, step, batches).run();
}

}  // namespace lhrs

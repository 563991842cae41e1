#include <set>

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"
#include "server/bucket/bucket.h"

namespace lhrs {
namespace {

constexpr size_t kChangesPerBatch = 16;
// After so many rounds of changed records, writers are held until the rest is sent.
constexpr int kMostRoundsBesideWriters = 4;

}  // namespace

// One attempt to hand records to another bucket: half of them in a split, and otherwise all. It
// copies them while writers go on, then copies what those changed, and holds them only for the last
// of it. Until the giver switches, nobody reads the copies, so a failed attempt is begun again.
class Bucket::Export {
 public:
  Export(Bucket& source, const pb::Reshape& request)
      : source_(source),
        request_(request),
        target_{request.next().receiver().bucket()},
        splits_(target_ > source.id_) {
    source.on_change_ = [this](const std::string& name) {
      if (name < cursor_ || scanned_) changed_.insert(name);
    };
  }
  Export(const Export&) = delete;
  Export& operator=(const Export&) = delete;
  ~Export() { source_.on_change_ = nullptr; }

  Task<Status> run() {
    batch_.set_restart(true);
    CO_TRY(co_await send());
    const Host& host = source_.peers_.host();
    while (!scanned_) {
      // Writers must not keep a bucket from splitting for ever.
      const bool yields = !splits_ || std::cmp_less(source_.column().record.data_bytes() / 2,
                                                    host.map.settings().bucket_size());
      CO_TRY(co_await source_.peers_.host().pacer.run(
          copy_beside_writers(), yields ? Pacer::Yield::kFar : Pacer::Yield::kNever));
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
    CO_LET(Lock::Guard guard, co_await source_.enter(false));
    CO_TRY(co_await pack(scanned_ ? take_changed() : scan_on()));
    guard.release();
    const uint64_t bytes = total_size(parts_);
    CO_TRY(co_await send());
    co_return bytes;
  }

  Task<Status> switch_over() {
    CO_LET(const Lock::Guard guard, co_await source_.enter(true));
    while (!changed_.empty()) {
      CO_TRY(co_await pack(take_changed()));
      CO_TRY(co_await send());
    }
    // A receipt outlives a failed attempt at the target, so its write must not be undone here.
    CO_TRY(co_await source_.replicator_.stable(source_.replicator_.applied()));
    CO_TRY(co_await source_.ready_switch());
    for (std::string cursor; !batch_.sync();) {
      for (pb::Receipt& receipt :
           source_.column().receipts.page(cursor, limits_.receipts_per_page)) {
        *batch_.add_receipts() = std::move(receipt);
      }
      batch_.set_sync(cursor.empty());
      if (!batch_.sync()) CO_TRY(co_await send());
    }
    *batch_.mutable_rollbacks() = source_.rollbacks();
    CO_TRY(co_await send());
    pb::BucketState state = source_.state();
    *state.mutable_shape() = request_.next();
    state.set_level(state.level() + (splits_ ? 1 : 0));
    state.set_open(splits_);
    state.set_importing(false);
    state.set_leftovers(true);
    source_.switched_at_ = source_.submit(std::move(state));
    co_return Ok{};
  }

  bool moves(const pb::Cell& cell) const {
    const uint64_t hash = cell.key().hash();
    return source_.owns(hash) &&
           (!splits_ || hash_at_level(hash, source_.state().level() + 1) == target_);
  }
  bool has_room(size_t records) const {
    return records < limits_.records_per_export &&
           bytes_ < source_.peers_.shelf().store().ranks().largest_record();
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
    source_.peers_.shelf().list(source_.column_, std::string(cursor_), "",
                                [&](std::string_view name, Rank rank) {
                                  cursor_ = name;
                                  scanned_ = has_room(seen++);
                                  if (scanned_) consider(source_.reader_.at(rank), records);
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
      bytes_ += source_.peers_.shelf().store().ranks().largest_record() / kChangesPerBatch;
      if (auto record = source_.reader_.find(name)) {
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
    CO_LET(const auto values, co_await source_.reader_.read(records, 0, UINT32_MAX));
    for (size_t i = 0; i < records.size(); ++i) {
      if (!values[i] && !source_.reader_.failure_is_final())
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
    if (source_.state().fence() > request_.ticket())
      co_return unavailable("the step was called off");
    CO_TRY(co_await source_.ready_batch(batch_, parts_, request_));
    const Peers& peers = source_.peers_;
    pb::Request request;
    pb::Access& access = *request.mutable_access();
    access.set_file(peers.view().group().file());
    access.set_bucket(raw(target_));
    access.set_group_size(request_.next().receiver().group_size());
    pb::Import& import = *access.mutable_import() = std::exchange(batch_, {});
    import.mutable_fence()->set_epoch(peers.view().epoch());
    import.mutable_fence()->set_number(++source_.exports_);
    import.set_ticket(request_.ticket());
    import.set_lost(source_.state().lost());
    bytes_ = 0;
    const Host& host = peers.host();
    const pb::NodeInfo* node =
        host.map.server_of(&request_.receivers(), request_.next().receiver());
    CO_TRY(co_await host.caller.call(node, std::move(request), std::exchange(parts_, {})));
    co_return Ok{};
  }

  Bucket& source_;
  const Limits& limits_ = source_.peers_.runtime().limits();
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

// The receiver gives them ranks of its own.
Task<Status> Bucket::ready_batch(pb::Import& batch, Parts& /*parts*/, const pb::Reshape& /*step*/) {
  for (pb::Change& change : *batch.mutable_changes()) {
    change.clear_rank();
    change.clear_cell();
  }
  co_return Ok{};
}

Task<Status> Bucket::give(const pb::Reshape& request) {
  if (on_change_) co_return unavailable("the bucket is still at an earlier attempt");
  if (!state().open() || !is_here(request.next().giver()) ||
      !is_group_size(request.next().receiver().group_size())) {
    co_return invalid("the bucket is not the giver of this step");
  }
  co_return co_await Export(*this, request).run();
}

}  // namespace lhrs

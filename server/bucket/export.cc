#include "server/bucket/export.h"

#include <set>

#include "common/runtime/coverage.h"
#include "server/bucket/clones/clone_calls.h"
#include "server/bucket/clones/rank_sorter.h"
#include "server/bucket/clones/stripe_cloner.h"
#include "server/store/cache/cold_reads.h"

namespace lhrs {
namespace {

constexpr size_t kChangesPerBatch = 16;
// After so many rounds of changed records, writers are held until the rest is sent.
constexpr int kMostRoundsBesideWriters = 4;

}  // namespace

class Exporter::Attempt {
 public:
  Attempt(ColumnLeader& sender, BucketScheme& scheme, pb::Reshape request, uint64_t& batches)
      : sender_(sender),
        scheme_(scheme),
        batches_(batches),
        request_(std::move(request)),
        target_{request_.next().receiver().bucket()},
        splits_(target_ > sender.id()),
        parting_(sender.peers().shard().bucket_at(0), sender.peers().group_size(),
                 sender.state().level(), splits_),
        cloner_(sender, request_, parting_),
        sorter_(sender, parting_) {
    sender.on_change = [this](const std::string& name) {
      if ((name < cursor_ || scanned_) && changed_.size() < most_changed_) changed_.insert(name);
    };
  }
  Attempt(const Attempt&) = delete;
  Attempt& operator=(const Attempt&) = delete;
  ~Attempt() { sender_.on_change = nullptr; }

  uint64_t step_id() const { return request_.step_id(); }

  // The coordinator may never come back, so changes are noted only until a new copy is as cheap.
  void suspend() {
    most_changed_ = changed_.size() + sender_.column().record.records() + kChangesPerBatch;
  }

  // False if the copies are of no use for this step. Receivers in another epoch may have been
  // salvaged, which keeps no copies.
  bool resume(const pb::Reshape& step) {
    if (changed_.size() >= most_changed_ || sender_.state().shape().step_id() != follows_ ||
        step.next().receiver().bucket() != raw(target_) ||
        step.receivers().epoch() != request_.receivers().epoch())
      return false;
    most_changed_ = SIZE_MAX;
    request_.set_step_id(step.step_id());
    *request_.mutable_next() = step.next();
    return true;
  }

  Task<Status> copy() {
    if (!scanned_) {
      batch_.set_restart(true);
      CO_TRY(co_await send());
      sorts_again_ = request_.sorts() && co_await sort(false);
    }
    while (!scanned_ || !declined_.empty()) {
      CO_TRY(co_await sender_.peers().context().throttle.run(
          copy_beside_writers(), yields() ? Throttle::Yield::kFar : Throttle::Yield::kNever));
    }
    if (std::exchange(sorts_again_, false)) std::ignore = co_await sort(true);
    for (int round = 0; round < kMostRoundsBesideWriters; ++round) {
      for (const size_t goal = taken_ + changed_.size(); taken_ < goal || !declined_.empty();)
        CO_TRY(co_await copy_beside_writers());
    }
    co_await cloner_.keep_clones();
    if (copied_bytes_ < synced_bytes_ + largest_record()) co_return Ok{};
    // Syncing now leaves little to sync while writers are held.
    synced_bytes_ = copied_bytes_;
    batch_.set_sync(true);
    co_return co_await send();
  }

  Task<Status> switch_over() {
    CO_LET(const Lock::Guard guard, co_await sender_.enter(true));
    while (!changed_.empty() || !declined_.empty()) {
      CO_TRY(co_await pack(take_next()));
      CO_TRY(co_await send_packed());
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
    if (sender_.state().has_eras()) *batch_.mutable_eras() = sender_.state().eras();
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

 private:
  uint32_t page_size() const { return sender_.peers().shard().store().page_size(); }
  uint64_t largest_record() const {
    return sender_.peers().shard().store().ranks().largest_record();
  }

  uint64_t bucket_size() const {
    return std::max(request_.bucket_size(), sender_.peers().context().map.settings().bucket_size());
  }
  int64_t growth() const { return sender_.column().record.data_bytes() - bytes_at_first_; }
  // Each rest then only adds to what must be handed over.
  bool is_beside_stream() const {
    return splits_ && std::cmp_greater(growth(), bucket_size() / 256);
  }

  bool yields() const {
    // Writers of stripes wait for the last bucket of the group, and any write spoils a clone that
    // waits. Sharing slots costs little, so the coordinator rests between groups instead.
    if (cloner_.is_used() && copied_bytes_ <= cloned_bytes_ &&
        (!cloner_.goes_first() || cloner_.is_in_place() || is_beside_stream()))
      return false;
    // Writers must not keep a bucket from splitting for ever.
    return !splits_ || growth() <= 0 ||
           std::cmp_less(sender_.column().record.data_bytes() / 2, bucket_size());
  }

  // After a failure, the records that it has not reached are copied.
  Task<Status> sort(bool last) {
    if (!cloner_.may_clone()) co_return unavailable("nothing can be cloned");
    Throttle& throttle = sender_.peers().context().throttle;
    CO_TRY(co_await sorter_.begin_round(last));
    while (sorter_.has_work()) {
      CO_TRY(check_wanted());
      CO_TRY(co_await throttle.run(sorter_.work(), last || is_beside_stream()
                                                       ? Throttle::Yield::kNever
                                                       : Throttle::Yield::kToUsers));
      co_await cloner_.keep_clones();
    }
    for (std::vector<Rank> strays = sorter_.take_strays(); !strays.empty();) {
      CO_TRY(check_wanted());
      CO_TRY(co_await throttle.run(clone_last_of(strays), Throttle::Yield::kNever));
    }
    co_return Ok{};
  }

  Task<Result<uint64_t>> clone_last_of(std::vector<Rank>& ranks) {
    std::vector<Rank> batch;
    uint64_t bytes = 0;
    for (; !ranks.empty() && batch.size() < limits_.records_per_export &&
           bytes < kLargestRecordsPerClone * largest_record();
         ranks.pop_back())
      bytes += capacity_of(batch.emplace_back(ranks.back()));
    reached("rank cloned without a record of the sender");
    co_await cloner_.clone(std::move(batch));
    co_return bytes;
  }

  Task<Result<uint64_t>> copy_beside_writers() {
    if (!scanned_) {
      co_await prefetch_names(sender_.peers().shard(), sender_.number(), cursor_,
                              limits_.records_per_export);
    }
    CO_LET(Lock::Guard guard, co_await sender_.enter(false));
    CO_TRY(co_await pack(take_next()));
    guard.release();
    co_return co_await send_packed();
  }

  // Returns the bytes that may have been copied.
  Task<Result<uint64_t>> send_packed() {
    const uint64_t bytes = total_size(parts_);
    copied_bytes_ += bytes;
    if (!batch_.changes().empty() || offered_.empty()) CO_TRY(co_await send());
    const uint64_t cloned = cloner_.goes_first() ? offered_bytes_ : 0;
    if (!offered_.empty()) CO_TRY(co_await offer());
    co_await cloner_.keep_clones();
    co_return bytes + cloned;
  }

  Task<Status> offer() {
    const std::vector<Located> records = std::exchange(offered_, {});
    offered_bytes_ = 0;
    CO_TRY(check_wanted());
    std::vector<Rank> ranks;
    std::ranges::transform(records, std::back_inserter(ranks), &Located::rank);
    co_await cloner_.clone(std::move(ranks));
    for (const Located& record : records) add_change(record).set_kind(pb::Change::PUBLISH);
    parts_.resize(records.size());
    CO_LET(const Response response, co_await deliver());
    const auto& declined = response.reply.accessed().declined();
    declined_.insert(declined.begin(), declined.end());
    for (const Located& record : records)
      cloned_bytes_ += declined_.contains(record.cell.key().name()) ? 0 : record.cell.length();
    co_return Ok{};
  }

  bool moves(const pb::Cell& cell) const {
    const uint64_t hash = cell.key().hash();
    return sender_.owns(hash) &&
           (!splits_ || hash_at_level(hash, sender_.state().level() + 1) == target_);
  }
  bool has_room(size_t records) const {
    return records < limits_.records_per_export && bytes_ < largest_record() &&
           offered_bytes_ < kLargestRecordsPerClone * largest_record();
  }
  void consider(Located record, bool may_offer, std::vector<Located>& records) {
    if (!moves(record.cell)) return;
    if (may_offer && cloner_.is_used() && sender_.has_closed(record.rank)) {
      offered_bytes_ += capacity_of(record.rank);
      offered_.push_back(std::move(record));
      return;
    }
    if (may_offer && sorts_again_ && record.cell.length() > page_size()) {
      changed_.insert(record.cell.key().name());
      return;
    }
    bytes_ += record.cell.length();
    records.push_back(std::move(record));
  }

  // The records to copy. Those to offer are left in `offered_`.
  std::vector<Located> take_next() {
    if (!declined_.empty()) return take_named(declined_, false);
    if (!scanned_) return scan_on();
    reached("split copied a record again");
    const size_t before = changed_.size();
    std::vector<Located> records = take_named(changed_, true);
    taken_ += before - changed_.size();
    return records;
  }

  std::vector<Located> scan_on() {
    std::vector<Located> records;
    size_t seen = 0;
    scanned_ = true;
    sender_.peers().shard().list(sender_.number(), std::string(cursor_), "",
                                 [&](std::string_view name, Rank rank) {
                                   cursor_ = name;
                                   scanned_ = has_room(seen++);
                                   if (scanned_) consider(sender_.reader().at(rank), true, records);
                                   return scanned_;
                                 });
    return records;
  }

  std::vector<Located> take_named(std::set<std::string>& names, bool may_offer) {
    std::vector<Located> records;
    for (size_t seen = 0; !names.empty() && has_room(seen); ++seen) {
      const std::string name = std::move(names.extract(names.begin()).value());
      // The target's Δ-record carries what the change replaces, unless that is a clone.
      bytes_ += std::min(longest_copy_, largest_record() / kChangesPerBatch);
      if (auto record = sender_.reader().find(name)) {
        consider(std::move(*record), may_offer, records);
        continue;
      }
      pb::Change& change = *batch_.add_changes();
      change.set_kind(pb::Change::ERASE);
      change.mutable_key()->set_name(name);

      parts_.emplace_back();
    }
    return records;
  }

  pb::Change& add_change(const Located& record) {
    pb::Change& change = *batch_.add_changes();
    *change.mutable_key() = record.cell.key();
    change.set_length(record.cell.length());
    change.set_rank(raw(record.rank));
    *change.mutable_cell() = record.cell;
    change.set_birth(record.cell.birth());
    return change;
  }

  Task<Status> pack(std::vector<Located> records) {
    CO_LET(const auto values, co_await sender_.reader().read(records, 0, UINT32_MAX));
    for (size_t i = 0; i < records.size(); ++i) {
      if (!values[i] && !sender_.reader().failure_is_final())
        co_return Error{Code::kDamaged, not_decodable_now().message};
      const pb::Cell& cell = records[i].cell;
      add_change(records[i]).set_tag(values[i] ? cell.tag() : cell.tag() | kLostFlag);
      parts_.push_back(values[i].value_or(Bytes()));
      longest_copy_ = std::max<uint64_t>(longest_copy_, cell.length());
    }
    co_return Ok{};
  }

  Task<Status> send() {
    CO_TRY(check_wanted());
    CO_TRY(co_await scheme_.ready_batch(batch_, parts_, request_));
    CO_TRY(co_await deliver());
    co_return Ok{};
  }

  Status check_wanted() const {
    if (sender_.state().fence() > request_.step_id()) return unavailable("the step was called off");
    return Ok{};
  }

  Task<Result<Response>> deliver() {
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
    co_return co_await context.caller.call(node, std::move(request), std::exchange(parts_, {}));
  }

  ColumnLeader& sender_;
  BucketScheme& scheme_;
  uint64_t& batches_;
  const Limits& limits_ = sender_.peers().runtime().limits();
  pb::Reshape request_;
  BucketId target_;
  bool splits_;
  Parting parting_;
  StripeCloner cloner_;
  RankSorter sorter_;
  bool sorts_again_ = false;  // the records that have come meanwhile
  const uint64_t follows_ = sender_.state().shape().step_id();
  const int64_t bytes_at_first_ = sender_.column().record.data_bytes();
  std::string cursor_;  // names below it have been copied
  bool scanned_ = false;
  std::set<std::string> changed_;
  size_t most_changed_ = SIZE_MAX;
  size_t taken_ = 0;
  pb::Import batch_;
  Parts parts_;
  uint64_t bytes_ = 0;
  std::vector<Located> offered_;
  uint64_t offered_bytes_ = 0;
  std::set<std::string> declined_;  // offered in vain, and yet to be copied
  uint64_t copied_bytes_ = 0;
  uint64_t synced_bytes_ = 0;  // of those
  uint64_t longest_copy_ = 0;
  uint64_t cloned_bytes_ = 0;
};

Exporter::Exporter(ColumnLeader& sender, BucketScheme& scheme) : sender_(sender), scheme_(scheme) {}

Exporter::~Exporter() = default;

Task<Status> Exporter::run(pb::Reshape step) {
  const bool is_ahead = step.has_ahead();
  if (is_ahead) *step.mutable_next() = step.ahead();
  if (prepared_ ? step.step_id() < prepared_->step_id() : sender_.on_change != nullptr)
    co_return unavailable("the bucket is at another attempt");
  if (!sender_.state().open() || !sender_.is_here(step.next().sender()) ||
      !is_group_size(step.next().receiver().group_size())) {
    co_return invalid("the bucket is not the sender of this step");
  }
  if (prepared_ && !prepared_->resume(step)) {
    reached("prepared split given up");
    prepared_.reset();
  }
  if (prepared_ && !is_ahead) reached("split finished from its preparation");
  auto attempt = prepared_ ? std::move(prepared_)
                           : std::make_unique<Attempt>(sender_, scheme_, std::move(step), batches_);
  CO_TRY(co_await attempt->copy());
  if (!is_ahead) co_return co_await attempt->switch_over();
  reached("split prepared");
  attempt->suspend();
  prepared_ = std::move(attempt);
  co_return Ok{};
}

}  // namespace lhrs

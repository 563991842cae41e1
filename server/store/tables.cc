#include "server/store/tables.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// The segment and the seed at which a replay starts, and the segment that it must reach.
constexpr std::string_view kStartKey = "l";

}  // namespace

Tables::Tables(Runtime& runtime, Disk& disk)
    : runtime_(runtime),
      disk_(disk),
      log_(runtime, disk),
      file_sync_(runtime, [&disk] { return disk.sync_files(); }),
      checkpointing_(runtime) {}

Task<> Tables::open() {
  // What a killed run left in the system's cache must be on disk before anything builds on it.
  co_await disk_.sync_index();
  uint64_t reaches = 0;
  if (const auto stored = disk_.get(kStartKey)) {
    start_ = {number_at(*stored, 0), number_at(*stored, 8)};
    reaches = number_at(*stored, 16);
  }
  const std::optional<RedoLog::Start> second = replay();
  if (log_.next().segment <= reaches)
    throw DiskFailure(DiskFailure::Kind::kCorrupt, "the log ends early");
  file_sync_.note_write();
  co_await file_sync_();
  co_await log_.sync();
  if (second) {
    reached("checkpoint finished after a crash");
    co_await retire_segment(*second);
  }
  // Nothing is appended where a power cut may have left later records.
  co_await start_anew();
}

std::optional<RedoLog::Start> Tables::replay() {
  std::vector<WriteBatch> batches = log_.replay(start_);
  if (batches.empty()) return std::nullopt;
  size_t in_first = batches.size();
  RedoLog::Start second = log_.next();
  std::ranges::move(log_.replay(second), std::back_inserter(batches));

  // A segment's first batch has no claim.
  if (const size_t sound = std::max<size_t>(Claims::count_sound(disk_, batches), 1);
      sound < in_first) {
    batches = log_.replay(start_, in_first = sound);
    // An earlier start may have ended the log here too, and begun the next segment.
    std::ranges::move(log_.replay(second = log_.next()), std::back_inserter(batches));
  } else if (sound < batches.size()) {
    batches.resize(in_first + log_.replay(second, sound - in_first).size());
  }

  for (size_t i = 0; i < batches.size(); ++i) {
    if (i == in_first) retiring_ = std::exchange(recent_, {});
    apply(batches[i]);
  }
  return batches.size() > in_first ? std::optional(second) : std::nullopt;
}

// One after the other: a claim that is still open on disk has then never counted as synced, so a
// slot that rots cannot pass for one that was torn, and take synced batches with it.
Task<> Tables::sync_with_claims() {
  uint64_t made = 0;
  // A replay that ends a segment early overwrites the next, so that may confirm only all of it.
  for (uint64_t segment = 0; std::exchange(segment, log_.next().segment) != log_.next().segment;) {
    made = claims_.made();
    co_await file_sync_();
  }
  write(claims_.confirm(made));
  co_await log_.sync();
}

std::optional<Bytes> Tables::get(std::string_view key) const {
  if (key.front() == kJournal) {
    const auto found = journal_.find(key);
    return found == journal_.end() ? std::nullopt : std::optional(found->second.bytes);
  }
  for (const Overlay* overlay : {&recent_, &retiring_}) {
    if (const auto* known = overlay->find(key)) return *known;
  }
  auto& [last_key, value] = last_read_.at(std::hash<std::string_view>()(key) % last_read_.size());
  if (last_key != key) {
    const auto stored = disk_.get(key);
    value = stored ? std::optional(Bytes::copy_of(*stored)) : std::nullopt;
    last_key = key;
  }
  return value;
}

void Tables::scan(std::string_view from, std::string_view to, const Disk::Visitor& visit) const {
  if (from.front() == kJournal) {
    auto next = journal_.lower_bound(from);
    while (next != journal_.end() && next->first < to &&
           visit(next->first, next->second.bytes.text()))
      ++next;
    return;
  }
  const auto stored = [&](const Disk::Visitor& take) { disk_.scan(from, to, take); };
  recent_.scan(
      from, to, [&](const Disk::Visitor& take) { retiring_.scan(from, to, stored, take); }, visit);
}

void Tables::write(const WriteBatch& batch) {
  if (batch.entries().empty()) return;
  log_.append(batch);
  apply(batch);
}

void Tables::apply(const WriteBatch& batch) {
  for (const WriteBatch::Entry& entry : batch.entries()) {
    if (entry.key.front() == kJournal) {
      apply_to_journal(entry);
    } else if (entry.key.front() != Claims::kKey) {
      recent_.apply(entry);
    }
  }
}

void Tables::apply_to_journal(const WriteBatch::Entry& entry) {
  if (entry.action == WriteBatch::Action::kPut || entry.action == WriteBatch::Action::kHold) {
    JournalValue& value = journal_[entry.key];
    journal_bytes_ += entry.value.size() - value.bytes.size();
    value = {entry.value, entry.action == WriteBatch::Action::kPut};
    return;
  }
  const auto is_erased = [&entry](const std::string& key) {
    return entry.action == WriteBatch::Action::kErase ? key == entry.key
                                                      : key.starts_with(entry.key);
  };
  for (auto next = journal_.lower_bound(entry.key);
       next != journal_.end() && is_erased(next->first); next = journal_.erase(next))
    journal_bytes_ -= next->second.bytes.size();
}

bool Tables::wants_checkpoint(uint64_t bytes, uint64_t spare) const {
  // The journal holds a change up to three times, and a checkpoint writes it once.
  const uint64_t to_carry = std::max(carried_over_, journal_bytes_ / 3);
  return log_.segment_size() >= bytes + std::clamp(spare, 3 * to_carry, 15 * to_carry);
}

Task<> Tables::checkpoint() {
  const Lock::Guard guard = co_await checkpointing_.exclusive();
  co_await start_anew();
}

Task<> Tables::shrink() {
  {
    const Lock::Guard guard = co_await checkpointing_.exclusive();
    co_await start_anew();
    log_.shrink();
  }
  co_await disk_.compact_index();
}

Task<> Tables::start_anew() {
  const RedoLog::Start next = log_.next();
  // The segment that is about to be overwritten must have reached the index.
  require(retiring_.empty());
  WriteBatch journal;
  for (const auto& [key, value] : journal_) {
    if (value.logged) journal.put(key, value.bytes);
  }
  log_.begin_segment(journal);
  carried_over_ = log_.segment_size();
  retiring_ = std::exchange(recent_, {});
  // The index must never be ahead of the log on disk.
  co_await sync();
  co_await retire_segment(next);
}

// If this is cut short, the replay makes the same changes again.
Task<> Tables::retire_segment(RedoLog::Start next) {
  constexpr size_t kEntriesPerWrite = 512;
  index_syncing_since_ = runtime_.now();
  co_await disk_.write_aside(start_entry(next.segment));
  for (WriteBatch& batch : retiring_.batches(kEntriesPerWrite)) {
    index_syncing_since_ = runtime_.now();
    co_await disk_.write_aside(std::move(batch));
  }
  start_ = next;
  co_await disk_.write_aside(start_entry(next.segment));
  retiring_ = {};
  for (auto& [key, value] : last_read_) key.clear();
  index_syncing_since_ = runtime_.now();
  co_await disk_.sync_index();
  index_syncing_since_ = kNever;
}

WriteBatch Tables::start_entry(uint64_t reaches) const {
  std::string value;
  for (const uint64_t number : {start_.segment, start_.seed, reaches}) append_number(value, number);
  WriteBatch batch;
  batch.put(std::string(kStartKey), Bytes::copy_of(value));
  return batch;
}

}  // namespace lhrs

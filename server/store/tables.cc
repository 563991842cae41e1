#include "server/store/tables.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// The segment and the seed at which a replay starts, and the segment that it must reach.
constexpr std::string_view kStartKey = "l";

}  // namespace

Tables::Tables(Runtime& runtime, Disk& disk)
    : runtime_(runtime), disk_(disk), log_(runtime, disk), checkpointing_(runtime) {}

Task<> Tables::open() {
  // What a killed run left in the system's cache must be on disk before anything builds on it.
  co_await disk_.sync_index();
  uint64_t reaches = 0;
  if (const auto stored = disk_.get(kStartKey)) {
    start_ = {number_at(*stored, 0), number_at(*stored, 8)};
    reaches = number_at(*stored, 16);
  }
  std::optional<RedoLog::Start> second;
  if (const auto batches = log_.replay(start_)) {
    for (const WriteBatch& batch : *batches) apply(batch);
    const RedoLog::Start next = log_.next();
    if (const auto later = log_.replay(next)) {
      second = next;
      retiring_ = std::exchange(recent_, {});
      for (const WriteBatch& batch : *later) apply(batch);
    }
  }
  if (log_.next().segment <= reaches)
    throw DiskFailure(DiskFailure::Kind::kCorrupt, "the log ends early");
  co_await log_.sync();
  if (second) {
    reached("checkpoint finished after a crash");
    co_await retire_segment(*second);
  }
  // Nothing is appended where a power cut may have left later records.
  co_await start_anew();
}

std::optional<Bytes> Tables::get(std::string_view key) const {
  if (key.front() == kJournal) {
    const auto found = journal_.find(key);
    return found == journal_.end() ? std::nullopt : std::optional(found->second.bytes);
  }
  for (const Overlay* overlay : {&recent_, &retiring_}) {
    if (const auto* known = overlay->find(key)) return *known;
  }
  const auto stored = disk_.get(key);
  return stored ? std::optional(Bytes::copy_of(*stored)) : std::nullopt;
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
    } else {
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
  return log_.segment_size() >= bytes + std::clamp(spare, 3 * carried_over_, 15 * carried_over_);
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
  co_await log_.sync();
  co_await retire_segment(next);
}

// If this is cut short, the replay makes the same changes again.
Task<> Tables::retire_segment(RedoLog::Start next) {
  constexpr size_t kEntriesBetweenYields = 128;
  save_start(next.segment);
  for (const WriteBatch& batch : retiring_.batches(kEntriesBetweenYields)) {
    disk_.write(batch);
    co_await runtime_.yield();
  }
  start_ = next;
  save_start(next.segment);
  retiring_ = {};
  index_syncing_since_ = runtime_.now();
  co_await disk_.sync_index();
  index_syncing_since_ = kNever;
}

void Tables::save_start(uint64_t reaches) {
  std::string value;
  for (const uint64_t number : {start_.segment, start_.seed, reaches}) append_number(value, number);
  WriteBatch batch;
  batch.put(std::string(kStartKey), Bytes::copy_of(value));
  disk_.write(batch);
}

}  // namespace lhrs

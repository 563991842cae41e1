#include "server/store/store.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// In pages, so that the simulator's small pages reach these limits too.
constexpr uint64_t kPagesWorthTidying = 256;
constexpr uint64_t kPagesOfAQuietTurn = 16;
constexpr Duration kTidyTurn = 400ms;

}  // namespace

Store::Store(Runtime& runtime, Disk& disk, Tables& tables, const pb::Settings& settings)
    : runtime_(runtime),
      disk_(disk),
      tables_(tables),
      ranks_(runtime, disk, tables, settings.page_size()),
      settings_(settings),
      dirtied_(runtime),
      folded_(runtime),
      logged_(runtime) {}

void Store::start(const std::set<ShelfId>& shelves) {
  for (const std::string& name : disk_.list_files()) {
    if (!shelves.contains(Slots::shelf_of_file(name))) disk_.remove_file(name);
  }
  tasks_.spawn(keep_folding());
  tasks_.spawn(keep_checkpointing());
  tasks_.spawn(keep_tidy());
}

void Store::write(const WriteBatch& batch) {
  for (const auto& entry : batch.entries()) written_ += entry.key.size() + entry.value.size();
  tables_.write(batch);
  if (ranks_.has_work()) dirtied_.notify();
  if (wants_checkpoint()) logged_.notify();
}

Task<bool> Store::await_room(Time deadline) {
  // Without room for slots nothing can be folded, and deletions must still get through.
  return folded_.until(
      [this] {
        return (ranks_.dirty_bytes() < in_bytes(limits_.most_dirty_pages) || full()) &&
               ranks_.unsynced_records() < limits_.most_unsynced_records;
      },
      deadline);
}

Task<> Store::sync_all() {
  co_await ranks_.sync_slots();
  folded_.notify();
  co_await sync();
}

uint64_t Store::free_bytes() {
  if (runtime_.now() >= measured_until_ ||
      written_ + ranks_.replaced_bytes() - written_when_measured_ > in_bytes(kPagesWorthTidying)) {
    space_ = disk_.space();
    measured_until_ = runtime_.now() + 100ms;
    written_when_measured_ = written_ + ranks_.replaced_bytes();
  }
  const uint64_t held_back = std::min(space_.total / 3, kGiB) + ranks_.dirty_bytes();
  return space_.free > held_back ? space_.free - held_back : 0;
}

bool Store::settling() const {
  return quiet_ &&
         (ranks_.frees_slots() || written_ - written_when_tidy_ > in_bytes(kPagesWorthTidying));
}

void Store::drop_shelf(ShelfId shelf) {
  WriteBatch batch;
  batch.erase(keys::member(shelf));
  batch.erase_prefix(keys::shelf(shelf));
  batch.erase_prefix(keys::journal(shelf));
  write(batch);
  ranks_.forget_shelf(shelf);
  tasks_.spawn(remove_files(shelf));
}

Task<> Store::remove_files(ShelfId shelf) {
  co_await sync();
  for (const std::string& name : disk_.list_files()) {
    if (Slots::shelf_of_file(name) == shelf) disk_.remove_file(name);
  }
}

Task<> Store::keep_folding() {
  for (;;) {
    co_await dirtied_.until([this] { return ranks_.has_work(); });
    co_await dirtied_.until(
        [this] {
          return ranks_.dirty_bytes() >= in_bytes(limits_.pages_to_fold) ||
                 ranks_.unsynced_records() >= limits_.most_unsynced_records / 4;
        },
        runtime_.now() + limits_.fold_delay);
    const bool room = co_await ranks_.fold();
    folded_.notify();
    if (!room) {
      reached("fold without room");
      co_await runtime_.sleep(limits_.fold_delay);
    }
  }
}

bool Store::wants_checkpoint() const {
  return tables_.wants_checkpoint(in_bytes(limits_.pages_per_segment));
}

Task<> Store::keep_checkpointing() {
  for (;;) {
    co_await logged_.until([this] { return wants_checkpoint(); });
    co_await tables_.checkpoint();
  }
}

Task<> Store::keep_tidy() {
  // The logs are trimmed a moment after the last write, and only then is there space to gain.
  constexpr int kQuietTurnsToTidy = 3;
  for (int quiet_turns = 0;;) {
    const uint64_t before = written_;
    co_await runtime_.sleep(kTidyTurn);
    quiet_ = written_ - before < in_bytes(kPagesOfAQuietTurn);
    quiet_turns = quiet_ ? std::min(quiet_turns + 1, kQuietTurnsToTidy) : 0;
    // Logs and dead entries must not be what fills a small disk.
    const bool cramped =
        written_ - written_when_tidy_ > in_bytes(limits_.most_dirty_pages) && free_bytes() < kGiB;
    if (!cramped && (quiet_turns < kQuietTurnsToTidy || !settling())) continue;
    const uint64_t written = written_;
    co_await tables_.tidy();
    written_when_tidy_ = written;
  }
}

}  // namespace lhrs

#include "server/store/store.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// In pages, so that the simulator's small pages reach these limits too.
constexpr uint64_t kPagesToFoldAtOnce = 512;
constexpr uint64_t kMostDirtyPages = 4096;
constexpr uint64_t kPagesWorthTidying = 256;
constexpr uint64_t kPagesOfAQuietTurn = 16;
constexpr Duration kFoldDelay = 300ms;
constexpr Duration kTidyTurn = 400ms;

}  // namespace

Store::Store(Runtime& runtime, Disk& disk, TableSync& sync, const pb::Settings& settings)
    : runtime_(runtime),
      disk_(disk),
      sync_(sync),
      ranks_(runtime, disk, sync, settings.page_size()),
      code_(std::move(*make_code(settings.code(), settings.group_size()))),
      group_size_(settings.group_size()),
      dirtied_(runtime),
      folded_(runtime) {}

void Store::start(const std::set<ShelfId>& shelves) {
  for (const std::string& name : disk_.list_files()) {
    if (!shelves.contains(RankStore::shelf_of_file(name))) disk_.remove_file(name);
  }
  tasks_.spawn(keep_folding());
  tasks_.spawn(keep_tidy());
}

void Store::write(const WriteBatch& batch) {
  for (const auto& entry : batch.entries()) written_ += entry.key.size() + entry.value.size();
  disk_.write(batch);
  if (ranks_.dirty_bytes() > 0) dirtied_.notify();
}

Task<bool> Store::await_room(Time deadline) {
  // Without room for slots nothing can be folded, and deletions must still get through.
  return folded_.until(
      [this] { return ranks_.dirty_bytes() < kMostDirtyPages * ranks_.page_size() || full(); },
      deadline);
}

uint64_t Store::free_bytes() {
  if (runtime_.now() >= measured_until_ ||
      written_ - written_when_measured_ > kPagesWorthTidying * ranks_.page_size()) {
    space_ = disk_.space();
    measured_until_ = runtime_.now() + 100ms;
    written_when_measured_ = written_;
  }
  const uint64_t held_back = std::min(space_.total / 3, kGiB) + ranks_.dirty_bytes();
  return space_.free > held_back ? space_.free - held_back : 0;
}

bool Store::settling() const {
  return quiet_ && written_ - written_when_tidy_ > kPagesWorthTidying * ranks_.page_size();
}

void Store::drop_shelf(ShelfId shelf) {
  WriteBatch batch;
  batch.erase(Table::kIndex, keys::member(shelf));
  batch.erase_prefix(Table::kIndex, keys::shelf(shelf));
  batch.erase_prefix(Table::kJournal, keys::shelf(shelf));
  write(batch);
  ranks_.forget_shelf(shelf);
  tasks_.spawn(remove_files(shelf));
}

Task<> Store::remove_files(ShelfId shelf) {
  co_await sync();
  for (const std::string& name : disk_.list_files()) {
    if (RankStore::shelf_of_file(name) == shelf) disk_.remove_file(name);
  }
}

Task<> Store::keep_folding() {
  for (;;) {
    co_await dirtied_.until([this] { return ranks_.dirty_bytes() > 0; });
    co_await dirtied_.until(
        [this] { return ranks_.dirty_bytes() >= kPagesToFoldAtOnce * ranks_.page_size(); },
        runtime_.now() + kFoldDelay);
    const bool room = co_await ranks_.fold();
    folded_.notify();
    if (!room) {
      reached("fold without room");
      co_await runtime_.sleep(kFoldDelay);
    }
  }
}

Task<> Store::keep_tidy() {
  // The logs are trimmed a moment after the last write, and only then is there space to gain.
  constexpr int kQuietTurnsToTidy = 3;
  for (int quiet_turns = 0;;) {
    const uint64_t before = written_;
    co_await runtime_.sleep(kTidyTurn);
    quiet_ = written_ - before < kPagesOfAQuietTurn * ranks_.page_size();
    quiet_turns = quiet_ ? std::min(quiet_turns + 1, kQuietTurnsToTidy) : 0;
    // Dead entries of the journal must not be what fills a small disk.
    const bool cramped =
        written_ - written_when_tidy_ > kMostDirtyPages * page_size() && free_bytes() < kGiB;
    if (!cramped && (quiet_turns < kQuietTurnsToTidy || !settling())) continue;
    const uint64_t written = written_;
    co_await disk_.tidy_tables();
    written_when_tidy_ = written;
  }
}

}  // namespace lhrs

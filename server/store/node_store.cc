#include "server/store/node_store.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// In pages, so that the simulator's small pages reach these limits too.
constexpr uint64_t kPagesWorthShrinking = 256;
constexpr uint64_t kPagesOfAQuietTurn = 16;
constexpr Duration kShrinkTurn = 400ms;

}  // namespace

NodeStore::NodeStore(Runtime& runtime, Disk& disk, Tables& tables, const pb::Settings& settings)
    : runtime_(runtime),
      disk_(disk),
      tables_(tables),
      ranks_(runtime, disk, tables, settings.page_size()),
      settings_(settings),
      dirtied_(runtime),
      destaged_(runtime),
      logged_(runtime) {}

void NodeStore::start(const std::set<ShardId>& shards) {
  for (const std::string& name : disk_.list_files()) {
    const ShardId shard = Slots::shard_of_file(name);
    if (shard != kPool && !shards.contains(shard)) disk_.remove_file(name);
  }
  std::vector<ShardId> dropped;
  tables_.scan_prefix(std::string(keys::kDroppedShards), [&](auto key, auto) {
    dropped.push_back(static_cast<ShardId>(number_at(key, keys::kDroppedShards.size(), 4)));
    return true;
  });
  for (const ShardId shard : dropped) dropping_.spawn(erase_shard(shard));
  tasks_.spawn(keep_destaging());
  tasks_.spawn(keep_checkpointing());
  tasks_.spawn(keep_shrinking());
}

void NodeStore::write(const WriteBatch& batch) {
  for (const auto& [action, key, value] : batch.entries())
    written_ += action == WriteBatch::Action::kHold ? 0 : key.size() + value.size();
  tables_.write(batch);
  if (ranks_.destager().has_work()) dirtied_.notify();
  if (wants_checkpoint()) logged_.notify();
}

std::optional<pb::Rewrite> NodeStore::try_rewrite(WriteBatch& batch, Place place,
                                                  pb::RankRecord& record, const Patch& patch) {
  std::optional<pb::Rewrite> made;
  if (patch.payload.size() >= page_size() && !full())
    CacheMisses(fetcher_).attempt([&] { made = ranks_.rewrite(batch, place, record, patch); });
  return made;
}

Task<bool> NodeStore::await_room(Time deadline) {
  // Without room for slots nothing can be destaged, and deletions must still get through.
  return destaged_.until(
      [this] {
        return (ranks_.destager().dirty_bytes() < in_bytes(limits_.most_dirty_pages) || full()) &&
               ranks_.destager().unsynced_records() < limits_.most_unsynced_records;
      },
      deadline);
}

// In any order, since the log says which slots are to be checked after a crash.
Task<> NodeStore::sync_all() {
  const auto as_step = [](Task<> task) -> Task<Status> {
    co_await task;
    co_return Ok{};
  };
  std::vector<Task<Status>> syncs;
  syncs.push_back(as_step(ranks_.destager().sync_slots()));
  syncs.push_back(as_step(sync()));
  std::ignore = co_await all_ok(runtime_, std::move(syncs));
  destaged_.notify();
}

uint64_t NodeStore::free_bytes() {
  if (runtime_.now() >= measured_until_ ||
      written_ + ranks_.replaced_bytes() - written_when_measured_ >
          in_bytes(kPagesWorthShrinking)) {
    space_ = disk_.space();
    measured_until_ = runtime_.now() + 100ms;
    written_when_measured_ = written_ + ranks_.replaced_bytes();
  }
  // Even a deletion may have to copy a shared slot.
  const uint64_t held_back =
      std::min(space_.total / 3, kGiB) + ranks_.destager().dirty_bytes() + ranks_.shared_bytes();
  return space_.free > held_back ? space_.free - held_back : 0;
}

bool NodeStore::settling() const {
  return quiet_ && (ranks_.frees_slots() || !dropping_.empty() ||
                    written_ - written_when_shrunk_ > in_bytes(kPagesWorthShrinking));
}

void NodeStore::drop_shard(ShardId shard) {
  WriteBatch batch;
  batch.erase(keys::member(shard));
  batch.put(keys::dropped(shard));
  batch.erase_prefix(keys::journal(shard));
  write(batch);
  ranks_.forget_shard(shard);
  dropping_.spawn(erase_shard(shard));
}

Task<> NodeStore::erase_shard(ShardId shard) {
  for (std::optional<Rank> from = Rank{}; from; co_await runtime_.yield()) {
    WriteBatch batch;
    from = ranks_.erase_forgotten(batch, {shard, *from}, limits_.ranks_per_slice);
    if (!from) {
      batch.erase_prefix(keys::shard(shard));
      batch.erase(keys::dropped(shard));
    }
    write(batch);
  }
  co_await sync();
  for (const std::string& name : disk_.list_files()) {
    if (Slots::shard_of_file(name) == shard) disk_.remove_file(name);
  }
}

Task<> NodeStore::keep_destaging() {
  for (;;) {
    co_await dirtied_.until([this] { return ranks_.destager().has_work(); });
    co_await dirtied_.until(
        [this] {
          return ranks_.destager().dirty_bytes() >= in_bytes(limits_.pages_to_destage) ||
                 ranks_.destager().unsynced_records() >= limits_.most_unsynced_records / 4;
        },
        runtime_.now() + limits_.destage_delay);
    const bool room = co_await ranks_.destager().destage();
    destaged_.notify();
    if (!room) {
      reached("destage without room");
      co_await runtime_.sleep(limits_.destage_delay);
    }
  }
}

bool NodeStore::wants_checkpoint() const {
  const uint64_t bytes = in_bytes(limits_.pages_per_segment);
  // A replay holds the log in memory, and a small disk has no room for a long one.
  return tables_.wants_checkpoint(bytes, std::min(8 * bytes, space_.total / 256));
}

Task<> NodeStore::keep_checkpointing() {
  for (;;) {
    co_await logged_.until([this] { return wants_checkpoint(); });
    co_await tables_.checkpoint();
  }
}

Task<> NodeStore::keep_shrinking() {
  // The logs are trimmed a moment after the last write, and only then is there space to gain.
  constexpr int kQuietTurnsToShrink = 3;
  for (int quiet_turns = 0;;) {
    const uint64_t before = written_ + ranks_.replaced_bytes();
    co_await runtime_.sleep(kShrinkTurn);
    quiet_ = written_ + ranks_.replaced_bytes() - before < in_bytes(kPagesOfAQuietTurn);
    quiet_turns = quiet_ ? std::min(quiet_turns + 1, kQuietTurnsToShrink) : 0;
    // Logs and dead entries must not be what fills a small disk.
    const bool cramped =
        written_ - written_when_shrunk_ > in_bytes(limits_.most_dirty_pages) && free_bytes() < kGiB;
    if (!cramped && (quiet_turns < kQuietTurnsToShrink || !settling())) continue;
    const uint64_t written = written_;
    co_await tables_.shrink();
    written_when_shrunk_ = written;
  }
}

}  // namespace lhrs

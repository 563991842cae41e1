#pragma once

#include <set>

#include "common/coding/code.h"
#include "server/store/cache/fetcher.h"
#include "server/store/rank_store.h"

namespace lhrs {

// What the shards of one node share: the disk, its space, and the work that keeps it compact.
class NodeStore {
 public:
  NodeStore(Runtime& runtime, Disk& disk, Tables& tables, const pb::Settings& settings);

  Runtime& runtime() const { return runtime_; }
  const Tables& tables() const { return tables_; }
  RankStore& ranks() { return ranks_; }
  Fetcher& fetcher() { return fetcher_; }
  // Only what never changes in them is up to date.
  const pb::Settings& settings() const { return settings_; }
  uint32_t page_size() const { return ranks_.page_size(); }

  void write(const WriteBatch& batch);
  // As RankStore::rewrite, if there is room and the cache has the rest of the record.
  std::optional<pb::Rewrite> try_rewrite(WriteBatch& batch, Place place, pb::RankRecord& record,
                                         const Patch& patch);
  Task<> sync() { return tables_.sync(); }
  // Holds writers back while destaging lags. False if it still does at the deadline.
  Task<bool> await_room(Time deadline);
  // Destaging lags so far that the leaders on other nodes must hold their writers back too.
  bool is_overrun() {
    return ranks_.destager().dirty_bytes() >= 2 * in_bytes(limits_.most_dirty_pages) && !full();
  }
  // The journal takes so much memory that every column must keep its log short.
  bool is_crowded() const {
    return tables_.journal_bytes() >= in_bytes(limits_.most_journal_pages);
  }
  // The tables, and the records that were replaced.
  Task<> sync_all();
  // When the oldest sync or read that has not ended began; kNever if there is none.
  Time busy_since() const {
    return std::min({tables_.syncing_since(), ranks_.discarding_since(), fetcher_.busy_since()});
  }

  // All that it has written or fetched.
  uint64_t moved_bytes() const {
    return written_ + ranks_.replaced_bytes() + fetcher_.total_bytes();
  }

  // Bytes that may be stored before the reserve is touched.
  uint64_t free_bytes();
  const DiskSpace& space() const { return space_; }
  bool full() { return free_bytes() == 0; }
  // Writing has paused, and the folder is about to shrink.
  bool settling() const;

  // Call once all shards are open.
  void start(const std::set<ShardId>& shards);
  // Its records give their slots back in the background, which goes on after a crash.
  void drop_shard(ShardId shard);

 private:
  Task<> keep_destaging();
  Task<> keep_checkpointing();
  Task<> keep_shrinking();
  bool wants_checkpoint() const;
  uint64_t in_bytes(uint64_t pages) const { return pages * page_size(); }
  Task<> erase_shard(ShardId shard);

  Runtime& runtime_;
  const Limits& limits_ = runtime_.limits();
  Disk& disk_;
  Tables& tables_;
  RankStore ranks_;
  Fetcher fetcher_{runtime_, disk_};
  pb::Settings settings_;

  DiskSpace space_;
  Time measured_until_;
  uint64_t written_ = 0;
  uint64_t written_when_measured_ = 0;
  uint64_t written_when_shrunk_ = 0;
  bool quiet_ = true;
  Signal dirtied_;
  Signal destaged_;
  Signal logged_;
  Scope dropping_;
  Scope tasks_;
};

}  // namespace lhrs

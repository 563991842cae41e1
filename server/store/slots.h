#pragma once

#include <set>

#include "server/store/rank_set.h"
#include "server/store/tables.h"

namespace lhrs {

// A rank of a shard; or a slot, which is numbered in the same way.
struct Place {
  ShardId shard{};
  Rank rank{};
  auto operator<=>(const Place&) const = default;
};

// Room for large records, in one file for each shard and size class. A free slot is one that no
// record refers to, not even after a power cut, so it can be written without a journal.
class Slots {
 public:
  Slots(Runtime& runtime, Disk& disk, Tables& tables);

  void open_shard(ShardId shard);
  void forget_shard(ShardId shard);
  static ShardId shard_of_file(const std::string& name);

  // The caller writes the batch at once.
  uint64_t take(WriteBatch& batch, ShardId shard, uint32_t size_class);
  void give_up(WriteBatch& batch, Place slot);
  bool any_given_up() const { return !given_up_.empty() || !reclaiming_.empty(); }
  // Frees those that were given up, and their space.
  Task<> reclaim();

  void read(Place slot, uint32_t offset, ByteSpan out) const;
  // False if there is no room.
  bool write(Place slot, uint32_t offset, ByteView bytes);
  void punch(Place slot, uint32_t offset, uint64_t length);
  Task<> sync() { return sync_(); }
  Time syncing_since() const { return sync_.busy_since(); }

 private:
  void set_taken(WriteBatch& batch, Place slot, bool taken);

  Runtime& runtime_;
  Disk& disk_;
  Tables& tables_;
  std::map<ShardId, RankSet> taken_;
  std::set<Place> given_up_;
  std::set<Place> reclaiming_;
  SharedSync sync_;
};

}  // namespace lhrs

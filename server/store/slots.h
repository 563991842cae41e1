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

// Room for large records, in one file for each size class. A free slot is one that no record refers
// to, not even after a power cut, so it can be written without a journal. Slots belong to the node,
// so that a record can pass to another shard without moving. Format 1 had files for each shard,
// whose slots stay in use until their records are replaced.
class Slots {
 public:
  using Pin = std::shared_ptr<const Place>;

  Slots(Runtime& runtime, Disk& disk, Tables& tables);

  void open_shard(ShardId shard);
  void forget_shard(ShardId shard);
  static ShardId shard_of_file(const std::string& name);

  // The caller writes the batch at once.
  uint64_t take(WriteBatch& batch, uint32_t size_class);
  // One more record refers to a slot of the pool. Nobody may write to it until only one is left.
  void share(WriteBatch& batch, Rank slot);
  bool is_shared(Place slot) const { return slot.shard == kPool && sharers_.contains(slot.rank); }
  // Until the pin is gone, the slot is neither written nor freed.
  Pin pin(Place slot);
  bool is_frozen(Place slot) const { return is_shared(slot) || is_pinned(slot); }
  // A replay of the log takes the batch only if the slot starts with these bytes.
  void claim(WriteBatch& batch, Place slot, const Bytes& bytes);
  // The room that it would take to give each record a slot of its own.
  uint64_t shared_bytes() const { return shared_bytes_; }
  void give_up(WriteBatch& batch, Place slot);
  // Apart from those that are pinned.
  bool any_given_up() const;
  Time discarding_since() const { return discarding_since_; }
  // Frees those that were given up, and their space.
  Task<> reclaim();

  void read(Place slot, uint32_t offset, ByteSpan out) const;
  // False if there is no room.
  bool write(Place slot, uint32_t offset, ByteView bytes);
  void punch(Place slot, uint32_t offset, uint64_t length);

 private:
  bool is_pinned(Place slot) const;
  void set_taken(WriteBatch& batch, Place slot, bool taken);
  void count_sharers(WriteBatch& batch, Rank slot, int change);

  Runtime& runtime_;
  Disk& disk_;
  Tables& tables_;
  std::map<ShardId, RankSet> taken_;
  std::map<Rank, uint32_t> sharers_;  // beyond the first
  uint64_t shared_bytes_ = 0;
  std::set<Place> given_up_;
  std::set<Place> reclaiming_;
  Time discarding_since_ = kNever;
  std::map<Place, std::weak_ptr<const Place>> pins_;
};

}  // namespace lhrs

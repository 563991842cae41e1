#pragma once

#include <bitset>

#include "common/addressing/settings.h"
#include "proto/disk.pb.h"
#include "server/store/slots.h"

namespace lhrs {

// The bytes of a node's data and parity records. A changed page goes to the journal first, in the
// same atomic batch as its record, and is destaged into its slot only once that batch is on disk.
// So a torn write in a slot is never read, and nothing is ever replayed. A record that arrives
// whole goes straight to a free slot.
class RankStore {
 public:
  RankStore(Runtime& runtime, Disk& disk, Tables& tables, uint32_t page_size)
      : runtime_(runtime), tables_(tables), slots_(runtime, disk, tables), page_size_(page_size) {}

  uint32_t page_size() const { return page_size_; }
  uint32_t largest_record() const { return page_size_ * kMostPages; }

  // How much a shard stores at a rank of some capacity.
  using Room = std::function<uint32_t(uint32_t capacity)>;
  // Finds what a former run left to destage. Returns the records that a power cut has torn.
  std::vector<Rank> open_shard(ShardId shard, Room room);
  void forget_shard(ShardId shard);
  // Erases some records of a forgotten shard, with their slots. Returns the rank to go on from.
  std::optional<Rank> erase_forgotten(WriteBatch& batch, Place from, size_t most);

  pb::RankRecord load(Place place) const;
  pb::RankRecord parse(Place place, std::string_view stored) const;
  // What `write` takes a whole number of.
  uint32_t unit(Place place) const { return is_small(place) ? room(place) : page_size_; }
  // A buffer of the caller's own, with zeros past the record's end. Nothing if a checksum fails.
  std::optional<Bytes> read(Place place, const pb::RankRecord& record, uint32_t offset,
                            uint32_t length) const;
  // Replaces whole pages. The caller saves the record in the same batch, and writes it at once.
  void write(WriteBatch& batch, Place place, pb::RankRecord& record, uint32_t offset,
             const Bytes& pages);
  // Replaces all bytes. Until `sync_slots`, a power cut may leave the record damaged.
  void replace(WriteBatch& batch, Place place, pb::RankRecord& record, const Bytes& bytes);
  // Replaces all bytes by those of an equal record of another shard, whose slot both then refer to.
  // False if those are not all in a slot of the pool.
  bool share(WriteBatch& batch, Place place, pb::RankRecord& record, Place original);
  void clear(WriteBatch& batch, Place place, pb::RankRecord& record);
  static void save(WriteBatch& batch, Place place, const pb::RankRecord& record);

  uint64_t dirty_bytes() const { return dirty_pages_ * page_size_; }
  uint64_t shared_bytes() const { return slots_.shared_bytes(); }
  bool frees_slots() const { return slots_.any_given_up(); }
  bool has_work() const { return !dirty_.empty() || !unsynced_.empty() || slots_.any_given_up(); }
  size_t unsynced_records() const { return unsynced_.size(); }
  uint64_t replaced_bytes() const { return replaced_bytes_; }
  Task<> sync_slots();
  Time syncing_since() const { return slots_.syncing_since(); }
  // Moves the pages of the journal to their slots, and frees slots. False if some found no room.
  Task<bool> destage();

 private:
  // An overhang may double a record.
  using Pages = std::bitset<size_t{2} * kMostPages>;
  using DirtyRanks = std::map<Place, Pages>;

  uint32_t room(Place place) const;
  bool is_small(Place place) const {
    return capacity_of(place.rank) <= page_size_ || room(place) <= page_size_;
  }
  uint32_t slot_class(Place place) const { return class_for(room(place), page_size_); }
  Place slot_of(Place place, const pb::RankRecord& record) const;
  void take_slot(WriteBatch& batch, Place place, pb::RankRecord& record);
  void unshare(WriteBatch& batch, Place place, pb::RankRecord& record);
  void set_page(WriteBatch& batch, Place place, pb::RankRecord& record, uint32_t page,
                const Bytes& bytes);
  void note_change(WriteBatch& batch, Place place, const Pages& pages);
  void mark_dirty(Place place, const Pages& pages);
  Pages untouched(Place place, const Pages& pages) const;
  bool copy_to_slot(Place place, const Pages& pages);
  void leave_journal(WriteBatch& batch, Place place, const Pages& pages);

  Runtime& runtime_;
  Tables& tables_;
  Slots slots_;
  uint32_t page_size_;
  std::map<ShardId, Room> rooms_;
  DirtyRanks dirty_;
  DirtyRanks destaging_;
  uint64_t dirty_pages_ = 0;
  std::map<Place, uint64_t> unsynced_;  // with the number of the replacement
  uint64_t replacements_ = 0;
  uint64_t replaced_bytes_ = 0;
};

}  // namespace lhrs

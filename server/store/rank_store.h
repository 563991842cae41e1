#pragma once

#include <bitset>

#include "common/addressing/settings.h"
#include "proto/disk.pb.h"
#include "server/store/patches/patch_journal.h"

namespace lhrs {

// The bytes of a node's data and parity records. A changed page stays in the journal, and is
// destaged into its slot only once the log on disk can give it again: mostly by its patches, and
// otherwise by its image. A record that arrives whole goes straight to a free slot.
class RankStore {
 public:
  RankStore(Runtime& runtime, Disk& disk, Tables& tables, uint32_t page_size)
      : runtime_(runtime),
        tables_(tables),
        slots_(runtime, disk, tables),
        patches_(tables, page_size),
        page_size_(page_size) {}

  uint32_t page_size() const { return page_size_; }
  uint32_t largest_record() const { return page_size_ * kMostPages; }

  // Finds what a former run left to destage. Returns the records that a power cut has torn.
  std::vector<Rank> open_shard(ShardId shard, ShareLayout layout);
  void forget_shard(ShardId shard);
  // Erases some records of a forgotten shard, with their slots. Returns the rank to go on from.
  std::optional<Rank> erase_forgotten(WriteBatch& batch, Place from, size_t most);

  pb::RankRecord load(Place place) const;
  pb::RankRecord parse(Place place, std::string_view stored) const;
  // A buffer of the caller's own, with zeros past the record's end. Nothing if a checksum fails.
  std::optional<Bytes> read(Place place, const pb::RankRecord& record, uint32_t offset,
                            uint32_t length) const;
  // False if the old bytes are damaged. For this and the next three, the caller saves the record in
  // the same batch, and writes it at once.
  bool add(WriteBatch& batch, Place place, pb::RankRecord& record, const Patch& patch);
  // Replaces all bytes. Until `sync_slots`, a power cut may leave the record damaged.
  void replace(WriteBatch& batch, Place place, pb::RankRecord& record, const Bytes& bytes);
  // Replaces all bytes by those of an equal record of another shard, whose slot both then refer to.
  // False if those are not all in a slot of the pool.
  bool share(WriteBatch& batch, Place place, pb::RankRecord& record, Place original);
  void clear(WriteBatch& batch, Place place, pb::RankRecord& record);
  static void save(WriteBatch& batch, Place place, const pb::RankRecord& record);

  // Any number of patches may change one page.
  uint64_t dirty_bytes() const { return std::max(dirty_pages_ * page_size_, patches_.bytes() / 4); }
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
  // What destaging makes of a slot.
  struct Contents {
    Place slot;
    std::string homes;
    std::map<uint32_t, Bytes> images;
  };

  uint32_t room(Place place) const;
  bool is_small(Place place) const {
    return capacity_of(place.rank) <= page_size_ || room(place) <= page_size_;
  }
  uint32_t slot_class(Place place) const { return class_for(room(place), page_size_); }
  Place slot_of(Place place, const pb::RankRecord& record) const;
  void take_slot(WriteBatch& batch, Place place, pb::RankRecord& record);
  // Replaces whole pages.
  void write(WriteBatch& batch, Place place, pb::RankRecord& record, uint32_t offset,
             const Bytes& pages);
  // Logs the images that the patches give. False if the slot has not what they build on.
  bool replay(ShardId shard, const PatchJournal::Left& left);
  void log_images(Place place);
  void unshare(WriteBatch& batch, Place place, pb::RankRecord& record);
  void set_page(WriteBatch& batch, Place place, pb::RankRecord& record, uint32_t page,
                const Bytes& bytes);
  void note_change(WriteBatch& batch, Place place, const Pages& pages);
  void mark_dirty(Place place, const Pages& pages);
  Pages untouched(Place place, const Pages& pages) const;
  Contents contents_of(Place place, const Pages& pages) const;
  bool copy_to_slot(Place place, const Pages& pages);
  bool copy(const Contents& contents, const Pages& pages);
  void leave_journal(WriteBatch& batch, Place place, const Pages& pages);

  Runtime& runtime_;
  Tables& tables_;
  Slots slots_;
  PatchJournal patches_;
  uint32_t page_size_;
  std::map<ShardId, ShareLayout> layouts_;
  DirtyRanks dirty_;
  DirtyRanks destaging_;
  std::map<Place, Contents> folding_;  // those of them that have patches, as the round has ended
  uint64_t dirty_pages_ = 0;
  std::map<Place, uint64_t> unsynced_;  // with the number of the replacement
  uint64_t replacements_ = 0;
  uint64_t replaced_bytes_ = 0;
};

}  // namespace lhrs

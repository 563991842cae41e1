#pragma once

#include "server/store/pages/rank_reader.h"
#include "server/store/patches/patch_journal.h"

namespace lhrs {

// Knows which records are not yet in their slots on disk, and gets them there. A changed page is
// overwritten in its slot only once the log on disk can give it again: mostly by its patches, and
// otherwise by its image.
class Destager {
 public:
  Destager(Runtime& runtime, Tables& tables, Slots& slots, PatchJournal& patches,
           const RankReader& reader)
      : runtime_(runtime), tables_(tables), slots_(slots), patches_(patches), reader_(reader) {}

  // Finds what a former run left. Returns the records that a power cut has torn.
  std::vector<Rank> open_shard(ShardId shard);
  void forget_shard(ShardId shard);

  // These pages have changed in the journal.
  void note_change(WriteBatch& batch, Place place, const Pages& pages);
  // The record has gone straight to a free slot.
  void note_replacement(WriteBatch& batch, Place place);
  void note_clearing(Place place) { folding_.erase(place); }

  bool is_dirty(Place place) const { return dirty_.contains(place) || destaging_.contains(place); }
  bool is_unsynced(Place place) const { return unsynced_.contains(place); }
  bool has_work() const { return !dirty_.empty() || !unsynced_.empty() || slots_.any_given_up(); }
  size_t unsynced_records() const { return unsynced_.size(); }
  // Any number of patches may change one page.
  uint64_t dirty_bytes() const { return std::max(dirty_pages_ * page_size_, patches_.bytes() / 4); }

  Task<> sync_slots();
  // Moves the pages of the journal to their slots, and frees slots. False if some found no room.
  Task<bool> destage();

 private:
  using DirtyRanks = std::map<Place, Pages>;
  // What destaging makes of a slot.
  struct Contents {
    Place slot;
    std::string homes;
    std::map<uint32_t, Bytes> images;
  };

  // Logs the images that the patches give. False if the slot has not what they build on.
  bool replay(ShardId shard, const PatchJournal::Left& left);
  void log_images(Place place);
  void mark_dirty(Place place, const Pages& pages);
  Pages untouched(Place place, const Pages& pages) const;
  Contents contents_of(Place place, const Pages& pages) const;
  bool copy_to_slot(Place place, const Pages& pages);
  bool copy(const Contents& contents, const Pages& pages);
  void leave_journal(WriteBatch& batch, Place place, const Pages& pages);

  Runtime& runtime_;
  Tables& tables_;
  Slots& slots_;
  PatchJournal& patches_;
  const RankReader& reader_;
  uint32_t page_size_ = reader_.page_size();
  DirtyRanks dirty_;
  DirtyRanks destaging_;
  std::map<Place, Contents> folding_;  // those of them that have patches, as the round has ended
  uint64_t dirty_pages_ = 0;
  std::map<Place, uint64_t> unsynced_;  // with the number of the replacement
  uint64_t replacements_ = 0;
};

}  // namespace lhrs

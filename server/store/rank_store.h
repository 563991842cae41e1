#pragma once

#include "server/store/pages/destager.h"

namespace lhrs {

// Changes the bytes of a node's data and parity records. A changed page stays in the journal until
// it is destaged. A record that arrives whole, or changes in most of its bytes, goes straight to a
// free slot.
class RankStore {
 public:
  RankStore(Runtime& runtime, Disk& disk, Tables& tables, uint32_t page_size)
      : limits_(runtime.limits()),
        tables_(tables),
        slots_(runtime, disk, tables),
        patches_(tables, page_size),
        reader_(tables, slots_, page_size),
        destager_(runtime, tables, slots_, patches_, reader_),
        page_size_(page_size) {}

  Destager& destager() { return destager_; }
  const Destager& destager() const { return destager_; }
  uint32_t page_size() const { return page_size_; }
  uint32_t largest_record() const { return page_size_ * kMostPages; }

  // Finds what a former run left to destage. Returns the records that a power cut has torn.
  std::vector<Rank> open_shard(ShardId shard, ShareLayout layout);
  void forget_shard(ShardId shard);
  // Erases some records of a forgotten shard, with their slots. Returns the rank to go on from.
  std::optional<Rank> erase_forgotten(WriteBatch& batch, Place from, size_t most);

  pb::RankRecord load(Place place) const { return reader_.load(place); }
  pb::RankRecord parse(Place place, std::string_view stored) const {
    return reader_.parse(place, stored);
  }
  std::optional<Bytes> read(Place place, const pb::RankRecord& record, uint32_t offset,
                            uint32_t length) const {
    return reader_.read(place, record, offset, length);
  }

  // False if the old bytes are damaged. For this and the next four, the caller saves the record in
  // the same batch, and writes it at once.
  bool add(WriteBatch& batch, Place place, pb::RankRecord& record, const Patch& patch);
  // The same, but the patch need not be logged, since the record's old and new slot give it again.
  // Nothing if it is still to be added.
  std::optional<pb::Rewrite> rewrite(WriteBatch& batch, Place place, pb::RankRecord& record,
                                     const Patch& patch);
  // Replaces all bytes. Until the slots are synced, a power cut may leave the record damaged.
  void replace(WriteBatch& batch, Place place, pb::RankRecord& record, const Bytes& bytes);
  // Replaces all bytes by those of an equal record of another shard, whose slot both then refer to.
  // False if those are not all in a slot of the pool.
  bool share(WriteBatch& batch, Place place, pb::RankRecord& record, Place original);
  void clear(WriteBatch& batch, Place place, pb::RankRecord& record);

  bool pays_to_rewrite(Place place, const pb::RankRecord& record, const Patch& patch) const;
  // Keeps both slots as they are.
  std::vector<Slots::Pin> pin(Place place, const pb::Rewrite& rewrite);
  // Nothing if a slot has rotted.
  std::optional<Bytes> payload_of(Place place, const pb::Rewrite& rewrite, uint32_t column,
                                  uint32_t offset) const;

  uint64_t shared_bytes() const { return slots_.shared_bytes(); }
  bool frees_slots() const { return slots_.any_given_up(); }
  Time discarding_since() const { return slots_.discarding_since(); }
  uint64_t replaced_bytes() const { return replaced_bytes_; }

 private:
  void take_slot(WriteBatch& batch, Place place, pb::RankRecord& record);
  // Whole pages, without those of zeros at the end.
  Bytes pages_of(const Bytes& bytes) const;
  // For a record without bytes. If there is no room, it is left with an empty slot.
  bool fill_slot(WriteBatch& batch, Place place, pb::RankRecord& record, const Bytes& pages);
  // Replaces whole pages.
  void write(WriteBatch& batch, Place place, pb::RankRecord& record, uint32_t offset,
             const Bytes& pages);
  void unshare(WriteBatch& batch, Place place, pb::RankRecord& record);
  void set_page(WriteBatch& batch, Place place, pb::RankRecord& record, uint32_t page,
                const Bytes& bytes);

  const Limits& limits_;
  Tables& tables_;
  Slots slots_;
  PatchJournal patches_;
  RankReader reader_;
  Destager destager_;
  uint32_t page_size_;
  uint64_t replaced_bytes_ = 0;
};

}  // namespace lhrs

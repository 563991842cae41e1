#pragma once

#include <bitset>

#include "common/addressing/settings.h"
#include "proto/disk.pb.h"
#include "server/store/patches/patch.h"
#include "server/store/slots.h"

namespace lhrs {

// Where a page of a record is.
enum class Home : char { kZeros = 0, kJournal = 1, kSlot = 2 };

inline Home home_in(std::string_view homes, uint32_t page) {
  return page < homes.size() ? Home{homes[page]} : Home::kZeros;
}
inline Home home_of(const pb::RankRecord& record, uint32_t page) {
  return home_in(record.homes(), page);
}
inline bool has_journal_pages(const pb::RankRecord& record) {
  return record.homes().find(raw(Home::kJournal)) != std::string::npos;
}

inline std::string page_key(Place place, uint32_t page) {
  return keys::with(keys::of(place.shard, keys::JournalKind::kPage, place.rank), page, 2);
}

// An overhang may double a record.
using Pages = std::bitset<size_t{2} * kMostPages>;

// The end of the run of pages from `page` for which the test holds.
template <class Test>
uint32_t end_of_run(uint32_t page, uint32_t limit, Test holds) {
  while (page < limit && holds(page)) ++page;
  return page;
}

// Finds the bytes of a node's data and parity records, and checks them.
class RankReader {
 public:
  RankReader(const Tables& tables, const Slots& slots, uint32_t page_size)
      : tables_(tables), slots_(slots), page_size_(page_size) {}

  uint32_t page_size() const { return page_size_; }

  void open_shard(ShardId shard, ShareLayout layout) { layouts_[shard] = std::move(layout); }
  void forget_shard(ShardId shard) { layouts_.erase(shard); }
  bool is_open(ShardId shard) const { return layouts_.contains(shard); }
  const ShareLayout& layout(ShardId shard) const { return layouts_.at(shard); }

  uint32_t room(Place place) const;
  // It holds its bytes itself, and has no slot.
  bool is_small(Place place) const {
    return capacity_of(place.rank) <= page_size_ || room(place) <= page_size_;
  }
  uint32_t slot_class(Place place) const { return class_for(room(place), page_size_); }
  Place slot_of(Place place, const pb::RankRecord& record) const;

  pb::RankRecord load(Place place) const;
  pb::RankRecord parse(Place place, std::string_view stored) const;

  // A buffer of the caller's own, with zeros past the record's end. Nothing if a checksum fails.
  std::optional<Bytes> read(Place place, const pb::RankRecord& record, uint32_t offset,
                            uint32_t length) const;

 private:
  const Tables& tables_;
  const Slots& slots_;
  uint32_t page_size_;
  std::map<ShardId, ShareLayout> layouts_;
};

void save_record(WriteBatch& batch, Place place, const pb::RankRecord& record);

}  // namespace lhrs

#include "server/store/rank_store.h"

#include <fmt/format.h>

#include "common/coding/checksum.h"

namespace lhrs {
namespace {

enum class Home : char { kZeros = 0, kJournal = 1, kSlot = 2 };

Home home_of(const pb::RankRecord& record, uint32_t page) {
  return page < record.homes().size() ? Home{record.homes()[page]} : Home::kZeros;
}

std::string page_key(Place place, uint32_t page) {
  return keys::with(keys::of(place.shelf, keys::Kind::kPage, place.rank), page, 1);
}

std::string slot_file(Place place) {
  return fmt::format("{}-{}", raw(place.shelf), class_of(place.rank));
}

uint64_t slot_offset(Place place) { return index_of(place.rank) * capacity_of(place.rank); }

// The end of the run of pages from `page` for which the test holds.
template <class Test>
uint32_t end_of_run(uint32_t page, uint32_t limit, Test holds) {
  while (page < limit && holds(page)) ++page;
  return page;
}

}  // namespace

void RankStore::open_shelf(ShelfId shelf) {
  disk_.scan_prefix(Table::kJournal, keys::of(shelf, keys::Kind::kDirty), [&](auto key, auto) {
    const Place place{shelf, Rank{keys::last_number(key)}};
    const pb::RankRecord record = load(place);
    Pages pages;
    for (uint32_t page = 0; page < capacity_of(place.rank) / page_size_; ++page) {
      pages[page] = home_of(record, page) != Home::kSlot;
    }
    mark_dirty(place, pages);
    return true;
  });
}

void RankStore::forget_shelf(ShelfId shelf) {
  std::erase_if(dirty_, [&](const auto& entry) {
    if (entry.first.shelf == shelf) dirty_pages_ -= entry.second.count();
    return entry.first.shelf == shelf;
  });
}

ShelfId RankStore::shelf_of_file(const std::string& name) {
  return ShelfId{static_cast<uint32_t>(std::strtoul(name.c_str(), nullptr, 10))};
}

pb::RankRecord RankStore::load(Place place) const {
  const auto stored =
      disk_.get(Table::kIndex, keys::of(place.shelf, keys::Kind::kRank, place.rank));
  return stored ? parse_stored<pb::RankRecord>(*stored) : pb::RankRecord();
}

void RankStore::save(WriteBatch& batch, Place place, const pb::RankRecord& record) {
  batch.put(Table::kIndex, keys::of(place.shelf, keys::Kind::kRank, place.rank), serialize(record));
}

std::optional<Bytes> RankStore::read(Place place, const pb::RankRecord& record, uint32_t offset,
                                     uint32_t length) const {
  if (record.damaged()) return std::nullopt;
  if (is_small(place) || length == 0) {
    Bytes bytes = Bytes::zeros(length);
    copy_overlap(view_of(record.small()), 0, bytes.span(), offset);
    return bytes;
  }
  const uint32_t first = offset / page_size_;
  const uint32_t end = divide_up(offset + length, page_size_);
  const Bytes buffer = Bytes::uninitialized(size_t{end - first} * page_size_);
  const auto pages = [&](uint32_t from, uint32_t to) {
    return buffer.span().subspan(size_t{from - first} * page_size_, size_t{to - from} * page_size_);
  };
  for (uint32_t page = first, filled = first; page < end; ++page) {
    const Home home = home_of(record, page);
    const ByteSpan out = pages(page, page + 1);
    if (home != Home::kSlot) {
      std::ranges::fill(out, uint8_t{0});
      if (home == Home::kZeros) continue;
      copy_overlap(view_of(disk_.get(Table::kJournal, page_key(place, page)).value_or("")), 0, out,
                   0);
    } else if (page >= filled) {
      filled = end_of_run(page, end, [&](uint32_t at) { return home_of(record, at) == home; });
      disk_.read_file(slot_file(place), slot_offset(place) + uint64_t{page} * page_size_,
                      pages(page, filled));
    }
    if (crc32c(out) != record.checksums(static_cast<int>(page))) return std::nullopt;
  }
  return buffer.slice(offset % page_size_, length);
}

void RankStore::write(WriteBatch& batch, Place place, pb::RankRecord& record, uint32_t offset,
                      const Bytes& pages) {
  if (is_small(place)) {
    record.set_small(std::string(text_of(without_trailing_zeros(pages.span()))));
    return;
  }
  for (uint32_t at = 0; at < pages.size(); at += page_size_) {
    set_page(batch, place, record, (offset + at) / page_size_, pages.slice(at, page_size_));
  }
}

void RankStore::clear(WriteBatch& batch, Place place, pb::RankRecord& record) {
  record.clear_small();
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    set_page(batch, place, record, page, {});
  }
}

void RankStore::set_page(WriteBatch& batch, Place place, pb::RankRecord& record, uint32_t page,
                         const Bytes& bytes) {
  const size_t used = without_trailing_zeros(bytes.span()).size();
  const Home old_home = home_of(record, page);
  if (used == 0 && old_home == Home::kZeros) return;
  if (page >= record.homes().size()) {
    record.mutable_homes()->resize(page + 1);
    record.mutable_checksums()->Resize(static_cast<int>(page + 1), 0);
  }
  (*record.mutable_homes())[page] = raw(used == 0 ? Home::kZeros : Home::kJournal);
  if (used != 0) {
    record.set_checksums(static_cast<int>(page), crc32c(bytes.span()));
    batch.put(Table::kJournal, page_key(place, page), bytes.slice(0, used));
  } else if (old_home == Home::kJournal) {
    batch.erase(Table::kJournal, page_key(place, page));
  }
  if (!dirty_.contains(place)) {
    batch.put(Table::kJournal, keys::of(place.shelf, keys::Kind::kDirty, place.rank));
  }
  mark_dirty(place, Pages().set(page));
}

void RankStore::mark_dirty(Place place, const Pages& pages) {
  Pages& dirty = dirty_[place];
  dirty_pages_ += (pages & ~dirty).count();
  dirty |= pages;
}

RankStore::Pages RankStore::untouched(Place place, const Pages& pages) const {
  const auto again = dirty_.find(place);
  return again == dirty_.end() ? pages : pages & ~again->second;
}

Task<bool> RankStore::fold() {
  constexpr size_t kPagesBetweenYields = 128;
  folding_ = std::exchange(dirty_, {});
  // From here on, no state that a power cut can leave reads these pages from their slots.
  co_await sync_();
  bool room = true;
  size_t since_yield = 0;
  for (const auto& [place, pages] : folding_) {
    // Also without room, since the holes that it punches are what makes some.
    if (!copy_to_slot(place, untouched(place, pages))) {
      room = false;
      mark_dirty(place, pages);
    }
    since_yield += pages.count();
    if (since_yield >= kPagesBetweenYields) {
      since_yield = 0;
      co_await runtime_.yield();
    }
  }
  co_await disk_.sync_files();
  WriteBatch batch;
  for (const auto& [place, pages] : folding_) {
    leave_journal(batch, place, untouched(place, pages));
    dirty_pages_ -= pages.count();
    if (batch.entries().size() >= kPagesBetweenYields) {
      disk_.write(std::exchange(batch, {}));
      co_await runtime_.yield();
    }
  }
  disk_.write(batch);
  folding_.clear();
  co_return room;
}

bool RankStore::copy_to_slot(Place place, const Pages& pages) {
  const pb::RankRecord record = load(place);
  bool room = true;
  for (uint32_t page = 0; page < kMostPages; ++page) {
    if (!pages[page]) continue;
    const Home home = home_of(record, page);
    const uint32_t end = end_of_run(
        page, kMostPages, [&](uint32_t at) { return pages[at] && home_of(record, at) == home; });
    const uint64_t offset = slot_offset(place) + uint64_t{page} * page_size_;
    const uint64_t length = uint64_t{end - page} * page_size_;
    if (home == Home::kZeros) {
      disk_.punch_file(slot_file(place), offset, length);
    } else {
      const Bytes run = Bytes::zeros(length);
      for (uint32_t at = page; at < end; ++at) {
        copy_overlap(view_of(disk_.get(Table::kJournal, page_key(place, at)).value_or("")),
                     uint64_t{at - page} * page_size_, run.span(), 0);
      }
      room = room && disk_.write_file(slot_file(place), offset, run.span());
    }
    page = end - 1;
  }
  return room;
}

void RankStore::leave_journal(WriteBatch& batch, Place place, const Pages& pages) {
  pb::RankRecord record = load(place);
  bool moved = false;
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    if (!pages[page] || home_of(record, page) != Home::kJournal) continue;
    (*record.mutable_homes())[page] = raw(Home::kSlot);
    batch.erase(Table::kJournal, page_key(place, page));
    moved = true;
  }
  if (moved) save(batch, place, record);
  if (!dirty_.contains(place)) {
    batch.erase(Table::kJournal, keys::of(place.shelf, keys::Kind::kDirty, place.rank));
  }
}

}  // namespace lhrs

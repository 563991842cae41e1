#include "server/store/pages/destager.h"

#include "common/runtime/coverage.h"
#include "server/store/patches/patch_sums.h"

namespace lhrs {

std::vector<Rank> Destager::open_shard(ShardId shard) {
  std::vector<Rank> torn;
  for (const PatchJournal::Left& left : patches_.left_in(shard)) {
    if (!replay(shard, left)) torn.push_back(left.rank);
  }
  tables_.scan_prefix(keys::of(shard, keys::JournalKind::kDirty), [&](auto key, auto) {
    const Place place{shard, Rank{keys::last_number(key)}};
    const pb::RankRecord record = reader_.load(place);
    Pages pages;
    for (uint32_t page = 0; page < record.homes().size(); ++page)
      pages[page] = home_of(record, page) != Home::kSlot;
    mark_dirty(place, pages);
    return true;
  });
  tables_.scan_prefix(keys::of(shard, keys::JournalKind::kUnsynced), [&](auto key, auto) {
    const Place place{shard, Rank{keys::last_number(key)}};
    unsynced_[place] = ++replacements_;
    const pb::RankRecord record = reader_.load(place);
    if (!record.has_slot() || slots_.is_shared(reader_.slot_of(place, record))) return true;
    // Written again, since after a failed sync the system may show bytes that it will never write.
    const auto bytes = reader_.read(place, record, 0, record.homes().size() * page_size_);
    if (!bytes || !slots_.write(reader_.slot_of(place, record), 0, bytes->span()))
      torn.push_back(place.rank);
    return true;
  });
  return torn;
}

bool Destager::replay(ShardId shard, const PatchJournal::Left& left) {
  reached("pages made again from their patches");
  const Place place{shard, left.rank};
  const pb::RankRecord record = reader_.load(place);
  const PatchSums sums(left, reader_.layout(shard), round_up(reader_.room(place), page_size_));
  WriteBatch batch;
  bool intact = true;
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    if (home_of(record, page) != Home::kJournal) continue;
    const Bytes image = Bytes::zeros(page_size_);
    if (home_in(left.homes, page) == Home::kSlot)
      slots_.read(reader_.slot_of(place, record), page * page_size_, image.span());
    intact &= sums.bring_up(image.span(), page);
    batch.put(page_key(place, page), trimmed(image));
  }
  PatchJournal::erase_left(batch, place);
  tables_.write(batch);
  return intact;
}

void Destager::forget_shard(ShardId shard) {
  std::erase_if(dirty_, [&](const auto& entry) {
    if (entry.first.shard == shard) dirty_pages_ -= entry.second.count();
    return entry.first.shard == shard;
  });
}

void Destager::note_change(WriteBatch& batch, Place place, const Pages& pages) {
  if (!dirty_.contains(place)) {
    batch.put(keys::of(place.shard, keys::JournalKind::kDirty, place.rank));
  }
  mark_dirty(place, pages);
}

void Destager::note_replacement(WriteBatch& batch, Place place) {
  batch.put(keys::of(place.shard, keys::JournalKind::kUnsynced, place.rank));
  unsynced_[place] = ++replacements_;
}

void Destager::mark_dirty(Place place, const Pages& pages) {
  Pages& dirty = dirty_[place];
  dirty_pages_ += (pages & ~dirty).count();
  dirty |= pages;
}

Task<> Destager::sync_slots() {
  const uint64_t through = replacements_;
  co_await tables_.file_sync()();
  WriteBatch batch;
  std::erase_if(unsynced_, [&](const auto& entry) {
    const auto& [place, number] = entry;
    if (number <= through)
      batch.erase(keys::of(place.shard, keys::JournalKind::kUnsynced, place.rank));
    return number <= through;
  });
  tables_.write(batch);
}

Pages Destager::untouched(Place place, const Pages& pages) const {
  const auto again = dirty_.find(place);
  return again == dirty_.end() ? pages : pages & ~again->second;
}

Task<bool> Destager::destage() {
  constexpr size_t kPagesBetweenYields = 128;
  require(destaging_.empty());
  co_await slots_.reclaim();
  destaging_ = std::exchange(dirty_, {});
  for (const auto& [place, pages] : destaging_) {
    if (patches_.has(place)) folding_[place] = contents_of(place, pages);
  }
  patches_.end_round();
  // From here on, every state that a power cut can leave can mend these pages in their slots.
  if (!destaging_.empty()) co_await tables_.sync();
  bool room = true;
  size_t since_yield = 0;
  for (const auto& [place, pages] : destaging_) {
    // Also without room, since the holes that it punches are what makes some.
    if (!copy_to_slot(place, pages)) {
      room = false;
      log_images(place);
      mark_dirty(place, pages);
    }
    since_yield += pages.count();
    if (since_yield >= kPagesBetweenYields) {
      since_yield = 0;
      co_await runtime_.yield();
    }
  }
  co_await sync_slots();
  WriteBatch batch;
  for (const auto& [place, pages] : destaging_) {
    leave_journal(batch, place, untouched(place, pages));
    dirty_pages_ -= pages.count();
    if (batch.entries().size() >= kPagesBetweenYields) {
      tables_.write(std::exchange(batch, {}));
      co_await runtime_.yield();
    }
  }
  tables_.write(batch);
  destaging_.clear();
  folding_.clear();
  co_return room;
}

Destager::Contents Destager::contents_of(Place place, const Pages& pages) const {
  const pb::RankRecord record = reader_.load(place);
  Contents contents{reader_.slot_of(place, record), record.homes()};
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    if (pages[page] && home_of(record, page) == Home::kJournal)
      contents.images[page] = tables_.get(page_key(place, page)).value_or(Bytes());
  }
  return contents;
}

// Later patches build on the slot, so it gets all of this round. A later image needs nothing.
bool Destager::copy_to_slot(Place place, const Pages& pages) {
  if (!reader_.is_open(place.shard)) return true;
  if (const auto folding = folding_.find(place); folding != folding_.end())
    return copy(folding->second, pages);
  const Pages last = untouched(place, pages);
  return copy(contents_of(place, last), last);
}

bool Destager::copy(const Contents& contents, const Pages& pages) {
  bool room = true;
  for (uint32_t page = 0; page < contents.homes.size(); ++page) {
    const Home home = home_in(contents.homes, page);
    // The record may have been replaced since the page was changed.
    if (!pages[page] || home == Home::kSlot) continue;
    const uint32_t end = end_of_run(page, pages.size(), [&](uint32_t at) {
      return pages[at] && home_in(contents.homes, at) == home;
    });
    const uint32_t offset = page * page_size_;
    const uint32_t length = (end - page) * page_size_;
    if (home == Home::kZeros) {
      slots_.punch(contents.slot, offset, length);
    } else {
      const Bytes run = Bytes::zeros(length);
      for (uint32_t at = page; at < end; ++at)
        copy_overlap(contents.images.at(at).span(), uint64_t{at - page} * page_size_, run.span(),
                     0);
      room = room && slots_.write(contents.slot, offset, run.span());
    }
    page = end - 1;
  }
  return room;
}

// The slot is half written, and a second try could leave it in a state that no patches describe.
void Destager::log_images(Place place) {
  if (!patches_.has(place)) return;
  WriteBatch batch;
  for (auto& [page, image] : contents_of(place, Pages().set()).images)
    batch.put(page_key(place, page), std::move(image));
  patches_.erase(batch, place);
  folding_.erase(place);
  tables_.write(batch);
}

void Destager::leave_journal(WriteBatch& batch, Place place, const Pages& pages) {
  if (!reader_.is_open(place.shard)) return;
  if (const auto folding = folding_.find(place); folding != folding_.end()) {
    std::string& homes = folding->second.homes;
    std::ranges::replace(homes, raw(Home::kJournal), raw(Home::kSlot));
    patches_.fold(batch, place, homes);
  }
  pb::RankRecord record = reader_.load(place);
  bool moved = false;
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    if (!pages[page] || home_of(record, page) != Home::kJournal) continue;
    (*record.mutable_homes())[page] = raw(Home::kSlot);
    batch.erase(page_key(place, page));
    moved = true;
  }
  if (moved) save_record(batch, place, record);
  if (!dirty_.contains(place)) {
    batch.erase(keys::of(place.shard, keys::JournalKind::kDirty, place.rank));
  }
}

}  // namespace lhrs

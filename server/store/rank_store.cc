#include "server/store/rank_store.h"

#include "common/coding/checksum.h"
#include "common/runtime/coverage.h"
#include "server/store/patches/patch_sums.h"

namespace lhrs {
namespace {

enum class Home : char { kZeros = 0, kJournal = 1, kSlot = 2 };

Home home_in(std::string_view homes, uint32_t page) {
  return page < homes.size() ? Home{homes[page]} : Home::kZeros;
}

Home home_of(const pb::RankRecord& record, uint32_t page) { return home_in(record.homes(), page); }

std::string page_key(Place place, uint32_t page) {
  return keys::with(keys::of(place.shard, keys::JournalKind::kPage, place.rank), page, 2);
}

// The end of the run of pages from `page` for which the test holds.
template <class Test>
uint32_t end_of_run(uint32_t page, uint32_t limit, Test holds) {
  while (page < limit && holds(page)) ++page;
  return page;
}

}  // namespace

uint32_t RankStore::room(Place place) const {
  const auto found = layouts_.find(place.shard);
  return found == layouts_.end() ? capacity_of(place.rank)
                                 : found->second.extent(capacity_of(place.rank));
}

Place RankStore::slot_of(Place place, const pb::RankRecord& record) const {
  if (record.slot_class() != 0) return {kPool, make_rank(record.slot_class(), record.slot())};
  return {place.shard, make_rank(slot_class(place), record.slot())};
}

void RankStore::take_slot(WriteBatch& batch, Place place, pb::RankRecord& record) {
  record.set_slot_class(slot_class(place));
  record.set_slot(slots_.take(batch, slot_class(place)));
}

std::vector<Rank> RankStore::open_shard(ShardId shard, ShareLayout layout) {
  layouts_[shard] = std::move(layout);
  slots_.open_shard(shard);
  std::vector<Rank> torn;
  for (const PatchJournal::Left& left : patches_.left_in(shard)) {
    if (!replay(shard, left)) torn.push_back(left.rank);
  }
  tables_.scan_prefix(keys::of(shard, keys::JournalKind::kDirty), [&](auto key, auto) {
    const Place place{shard, Rank{keys::last_number(key)}};
    const pb::RankRecord record = load(place);
    Pages pages;
    for (uint32_t page = 0; page < record.homes().size(); ++page)
      pages[page] = home_of(record, page) != Home::kSlot;
    mark_dirty(place, pages);
    return true;
  });
  tables_.scan_prefix(keys::of(shard, keys::JournalKind::kUnsynced), [&](auto key, auto) {
    const Place place{shard, Rank{keys::last_number(key)}};
    unsynced_[place] = ++replacements_;
    const pb::RankRecord record = load(place);
    if (!record.has_slot() || slots_.is_shared(slot_of(place, record))) return true;
    // Written again, since after a failed sync the system may show bytes that it will never write.
    const auto bytes = read(place, record, 0, record.homes().size() * page_size_);
    if (!bytes || !slots_.write(slot_of(place, record), 0, bytes->span()))
      torn.push_back(place.rank);
    return true;
  });
  return torn;
}

bool RankStore::replay(ShardId shard, const PatchJournal::Left& left) {
  reached("pages made again from their patches");
  const Place place{shard, left.rank};
  const pb::RankRecord record = load(place);
  const PatchSums sums(left, layouts_.at(shard), round_up(room(place), page_size_));
  WriteBatch batch;
  bool intact = true;
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    if (home_of(record, page) != Home::kJournal) continue;
    const Bytes image = Bytes::zeros(page_size_);
    if (home_in(left.homes, page) == Home::kSlot)
      slots_.read(slot_of(place, record), page * page_size_, image.span());
    intact &= sums.bring_up(image.span(), page);
    batch.put(page_key(place, page), trimmed(image));
  }
  PatchJournal::erase_left(batch, place);
  tables_.write(batch);
  return intact;
}

void RankStore::forget_shard(ShardId shard) {
  patches_.forget_shard(shard);
  slots_.forget_shard(shard);
  layouts_.erase(shard);
  std::erase_if(dirty_, [&](const auto& entry) {
    if (entry.first.shard == shard) dirty_pages_ -= entry.second.count();
    return entry.first.shard == shard;
  });
}

std::optional<Rank> RankStore::erase_forgotten(WriteBatch& batch, Place from, size_t most) {
  std::optional<Rank> next;
  tables_.scan(keys::of(from.shard, keys::Kind::kRank, from.rank),
               prefix_end(keys::of(from.shard, keys::Kind::kRank)), [&](auto key, auto stored) {
                 const Place place{from.shard, Rank{keys::last_number(key)}};
                 if (most-- == 0) next = place.rank;
                 const auto record = parse_stored<pb::RankRecord>(stored);
                 if (next || record.slot_class() == 0) return !next;
                 slots_.give_up(batch, slot_of(place, record));
                 batch.erase(std::string(key));
                 return true;
               });
  return next;
}

pb::RankRecord RankStore::load(Place place) const {
  const auto stored = tables_.get(keys::of(place.shard, keys::Kind::kRank, place.rank));
  return stored ? parse(place, stored->text()) : pb::RankRecord();
}

pb::RankRecord RankStore::parse(Place place, std::string_view stored) const {
  auto record = parse_stored<pb::RankRecord>(stored);
  const auto fits = [place](const pb::Cell& cell) {
    return cell.length() <= capacity_of(place.rank);
  };
  const auto is_home = [](uint8_t home) { return home <= raw(Home::kSlot); };
  if (std::cmp_not_equal(record.homes().size(), record.checksums_size()) ||
      !std::ranges::all_of(record.homes(), is_home) ||
      record.homes().size() > (is_small(place) ? 0 : divide_up(room(place), page_size_)) ||
      (record.slot_class() != 0 && record.slot_class() != slot_class(place)) ||
      record.slot() > UINT32_MAX || !std::ranges::all_of(record.cells(), fits)) {
    throw DiskFailure(DiskFailure::Kind::kCorrupt, "a record's description is garbled");
  }
  return record;
}

void RankStore::save(WriteBatch& batch, Place place, const pb::RankRecord& record) {
  require(std::cmp_equal(record.homes().size(), record.checksums_size()));
  batch.put(keys::of(place.shard, keys::Kind::kRank, place.rank), serialize(record));
}

std::optional<Bytes> RankStore::read(Place place, const pb::RankRecord& record, uint32_t offset,
                                     uint32_t length) const {
  require(std::cmp_equal(record.homes().size(), record.checksums_size()));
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
  // In one request, also where pages of the journal lie between those of the slot.
  const auto is_elsewhere = [&](uint32_t page) { return home_of(record, page) != Home::kSlot; };
  const uint32_t from = end_of_run(first, end, is_elsewhere);
  uint32_t to = end;
  while (to > from && is_elsewhere(to - 1)) --to;
  if (from < to) slots_.read(slot_of(place, record), from * page_size_, pages(from, to));
  for (uint32_t page = first; page < end; ++page) {
    const Home home = home_of(record, page);
    const ByteSpan out = pages(page, page + 1);
    if (home != Home::kSlot) {
      std::ranges::fill(out, uint8_t{0});
      if (home == Home::kZeros) continue;
      copy_overlap(tables_.get(page_key(place, page)).value_or(Bytes()).span(), 0, out, 0);
    }
    if (crc32c(out) != record.checksums(static_cast<int>(page))) return std::nullopt;
  }
  return buffer.slice(offset % page_size_, length);
}

bool RankStore::add(WriteBatch& batch, Place place, pb::RankRecord& record, const Patch& patch) {
  if (patch.payload.empty()) return true;
  const ShareLayout& layout = layouts_.at(place.shard);
  const uint32_t unit = is_small(place) ? room(place) : page_size_;
  const uint32_t begin = round_down(layout.begin(patch), unit);
  const auto pages = read(place, record, begin, round_up(layout.end(patch), unit) - begin);
  if (!pages) return false;
  layout.apply(patch, begin, pages->span());
  if (record.has_slot() && slots_.is_shared(slot_of(place, record))) unshare(batch, place, record);
  // Patches can build only on zeros, or on a slot that is on disk.
  if (patches_.has(place) || (!is_small(place) && !unsynced_.contains(place) &&
                              record.homes().find(raw(Home::kJournal)) == std::string::npos)) {
    patches_.add(batch, place, record.homes(), patch, begin, *pages);
    note_change(batch, place, {});
  }
  write(batch, place, record, begin, *pages);
  return true;
}

void RankStore::write(WriteBatch& batch, Place place, pb::RankRecord& record, uint32_t offset,
                      const Bytes& pages) {
  if (is_small(place)) {
    record.set_small(std::string(text_of(without_trailing_zeros(pages.span()))));
    return;
  }
  // Each checksum covers a whole page.
  require(offset % page_size_ == 0 && pages.size() % page_size_ == 0);
  for (uint32_t at = 0; at < pages.size(); at += page_size_) {
    set_page(batch, place, record, (offset + at) / page_size_, pages.slice(at, page_size_));
  }
}

// Through the journal, since a power cut could tear a plain copy on all members at once. The pages
// keep their checksums, so rot stays visible.
void RankStore::unshare(WriteBatch& batch, Place place, pb::RankRecord& record) {
  reached("shared slot copied on write");
  const Bytes bytes = Bytes::uninitialized(record.homes().size() * page_size_);
  slots_.read(slot_of(place, record), 0, bytes.span());
  slots_.give_up(batch, slot_of(place, record));
  take_slot(batch, place, record);
  Pages pages;
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    if (home_of(record, page) != Home::kSlot) continue;
    (*record.mutable_homes())[page] = raw(Home::kJournal);
    batch.put(page_key(place, page), trimmed(bytes.slice(size_t{page} * page_size_, page_size_)));
    pages.set(page);
  }
  note_change(batch, place, pages);
}

bool RankStore::share(WriteBatch& batch, Place place, pb::RankRecord& record, Place original) {
  const pb::RankRecord theirs = load(original);
  if (theirs.damaged() || theirs.slot_class() != slot_class(place) || dirty_.contains(original) ||
      destaging_.contains(original) || unsynced_.contains(original))
    return false;
  require(std::ranges::count(theirs.homes(), raw(Home::kJournal)) == 0);
  slots_.share(batch, slot_of(original, theirs).rank);
  clear(batch, place, record);
  record.set_slot_class(theirs.slot_class());
  record.set_slot(theirs.slot());
  record.set_homes(theirs.homes());
  *record.mutable_checksums() = theirs.checksums();
  return true;
}

void RankStore::replace(WriteBatch& batch, Place place, pb::RankRecord& record,
                        const Bytes& bytes) {
  clear(batch, place, record);
  Bytes pages = bytes.slice(0, round_up(without_trailing_zeros(bytes.span()).size(), page_size_));
  if (pages.size() % page_size_ != 0) {
    pages = Bytes::zeros(round_up(bytes.size(), page_size_));
    copy_overlap(bytes.span(), 0, pages.span(), 0);
  }
  if (is_small(place) || pages.empty()) {
    write(batch, place, record, 0, pages);
    return;
  }
  take_slot(batch, place, record);
  if (!slots_.write(slot_of(place, record), 0, pages.span())) {
    write(batch, place, record, 0, pages);
    return;
  }
  replaced_bytes_ += pages.size();
  record.mutable_homes()->assign(pages.size() / page_size_, raw(Home::kSlot));
  for (uint32_t at = 0; at < pages.size(); at += page_size_)
    record.add_checksums(crc32c(pages.span().subspan(at, page_size_)));
  batch.put(keys::of(place.shard, keys::JournalKind::kUnsynced, place.rank));
  unsynced_[place] = ++replacements_;
}

void RankStore::clear(WriteBatch& batch, Place place, pb::RankRecord& record) {
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    if (home_of(record, page) == Home::kJournal) batch.erase(page_key(place, page));
  }
  if (record.has_slot()) slots_.give_up(batch, slot_of(place, record));
  patches_.erase(batch, place);
  folding_.erase(place);
  record.clear_small();
  record.clear_homes();
  record.clear_checksums();
  record.clear_slot();
  record.clear_slot_class();
}

Task<> RankStore::sync_slots() {
  const uint64_t through = replacements_;
  co_await slots_.sync();
  WriteBatch batch;
  std::erase_if(unsynced_, [&](const auto& entry) {
    const auto& [place, number] = entry;
    if (number <= through)
      batch.erase(keys::of(place.shard, keys::JournalKind::kUnsynced, place.rank));
    return number <= through;
  });
  tables_.write(batch);
}

void RankStore::set_page(WriteBatch& batch, Place place, pb::RankRecord& record, uint32_t page,
                         const Bytes& bytes) {
  const size_t used = without_trailing_zeros(bytes.span()).size();
  const Home old_home = home_of(record, page);
  if (used == 0 && old_home == Home::kZeros) return;
  if (!record.has_slot()) take_slot(batch, place, record);
  if (page >= record.homes().size()) {
    record.mutable_homes()->resize(page + 1);
    record.mutable_checksums()->Resize(static_cast<int>(page + 1), 0);
  }
  (*record.mutable_homes())[page] = raw(used == 0 ? Home::kZeros : Home::kJournal);
  if (used != 0) {
    record.set_checksums(static_cast<int>(page), crc32c(bytes.span()));
    batch.add({patches_.has(place) ? WriteBatch::Action::kHold : WriteBatch::Action::kPut,
               page_key(place, page), bytes.slice(0, used)});
  } else if (old_home == Home::kJournal) {
    batch.erase(page_key(place, page));
  }
  note_change(batch, place, Pages().set(page));
}

void RankStore::note_change(WriteBatch& batch, Place place, const Pages& pages) {
  if (!dirty_.contains(place)) {
    batch.put(keys::of(place.shard, keys::JournalKind::kDirty, place.rank));
  }
  mark_dirty(place, pages);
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

Task<bool> RankStore::destage() {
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

RankStore::Contents RankStore::contents_of(Place place, const Pages& pages) const {
  const pb::RankRecord record = load(place);
  Contents contents{slot_of(place, record), record.homes()};
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    if (pages[page] && home_of(record, page) == Home::kJournal)
      contents.images[page] = tables_.get(page_key(place, page)).value_or(Bytes());
  }
  return contents;
}

// Later patches build on the slot, so it gets all of this round. A later image needs nothing.
bool RankStore::copy_to_slot(Place place, const Pages& pages) {
  if (!layouts_.contains(place.shard)) return true;
  if (const auto folding = folding_.find(place); folding != folding_.end())
    return copy(folding->second, pages);
  const Pages last = untouched(place, pages);
  return copy(contents_of(place, last), last);
}

bool RankStore::copy(const Contents& contents, const Pages& pages) {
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
void RankStore::log_images(Place place) {
  if (!patches_.has(place)) return;
  WriteBatch batch;
  for (auto& [page, image] : contents_of(place, Pages().set()).images)
    batch.put(page_key(place, page), std::move(image));
  patches_.erase(batch, place);
  folding_.erase(place);
  tables_.write(batch);
}

void RankStore::leave_journal(WriteBatch& batch, Place place, const Pages& pages) {
  if (!layouts_.contains(place.shard)) return;
  if (const auto folding = folding_.find(place); folding != folding_.end()) {
    std::string& homes = folding->second.homes;
    std::ranges::replace(homes, raw(Home::kJournal), raw(Home::kSlot));
    patches_.fold(batch, place, homes);
  }
  pb::RankRecord record = load(place);
  bool moved = false;
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    if (!pages[page] || home_of(record, page) != Home::kJournal) continue;
    (*record.mutable_homes())[page] = raw(Home::kSlot);
    batch.erase(page_key(place, page));
    moved = true;
  }
  if (moved) save(batch, place, record);
  if (!dirty_.contains(place)) {
    batch.erase(keys::of(place.shard, keys::JournalKind::kDirty, place.rank));
  }
}

}  // namespace lhrs

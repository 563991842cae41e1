#include "server/store/rank_store.h"

#include "common/coding/checksum.h"
#include "common/runtime/coverage.h"

namespace lhrs {

std::vector<Rank> RankStore::open_shard(ShardId shard, ShareLayout layout) {
  reader_.open_shard(shard, std::move(layout));
  slots_.open_shard(shard);
  return destager_.open_shard(shard);
}

void RankStore::forget_shard(ShardId shard) {
  patches_.forget_shard(shard);
  slots_.forget_shard(shard);
  reader_.forget_shard(shard);
  destager_.forget_shard(shard);
}

void RankStore::take_slot(WriteBatch& batch, Place place, pb::RankRecord& record) {
  record.set_slot_class(reader_.slot_class(place));
  record.set_slot(slots_.take(batch, reader_.slot_class(place)));
}

std::optional<Rank> RankStore::erase_forgotten(WriteBatch& batch, Place from, size_t most) {
  std::optional<Rank> next;
  tables_.scan(keys::of(from.shard, keys::Kind::kRank, from.rank),
               prefix_end(keys::of(from.shard, keys::Kind::kRank)), [&](auto key, auto stored) {
                 const Place place{from.shard, Rank{keys::last_number(key)}};
                 if (most-- == 0) next = place.rank;
                 const auto record = parse_stored<pb::RankRecord>(stored);
                 if (next || record.slot_class() == 0) return !next;
                 slots_.give_up(batch, reader_.slot_of(place, record));
                 batch.erase(std::string(key));
                 return true;
               });
  return next;
}

bool RankStore::add(WriteBatch& batch, Place place, pb::RankRecord& record, const Patch& patch) {
  if (patch.payload.empty()) return true;
  const ShareLayout& layout = reader_.layout(place.shard);
  const uint32_t unit = reader_.is_small(place) ? reader_.room(place) : page_size_;
  const uint32_t begin = round_down(layout.begin(patch), unit);
  const auto pages = read(place, record, begin, round_up(layout.end(patch), unit) - begin);
  if (!pages) return false;
  layout.apply(patch, begin, pages->span());
  if (record.has_slot() && slots_.is_frozen(reader_.slot_of(place, record)))
    unshare(batch, place, record);
  // Patches can build only on zeros, or on a slot that is on disk.
  if (patches_.has(place) ||
      (!reader_.is_small(place) && !destager_.is_unsynced(place) && !has_journal_pages(record))) {
    patches_.add(batch, place, record.homes(), patch, begin, *pages);
    destager_.note_change(batch, place, {});
  }
  write(batch, place, record, begin, *pages);
  return true;
}

void RankStore::write(WriteBatch& batch, Place place, pb::RankRecord& record, uint32_t offset,
                      const Bytes& pages) {
  if (reader_.is_small(place)) {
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
  slots_.read(reader_.slot_of(place, record), 0, bytes.span());
  slots_.give_up(batch, reader_.slot_of(place, record));
  take_slot(batch, place, record);
  Pages pages;
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    if (home_of(record, page) != Home::kSlot) continue;
    (*record.mutable_homes())[page] = raw(Home::kJournal);
    batch.put(page_key(place, page), trimmed(bytes.slice(size_t{page} * page_size_, page_size_)));
    pages.set(page);
  }
  destager_.note_change(batch, place, pages);
}

bool RankStore::share(WriteBatch& batch, Place place, pb::RankRecord& record, Place original) {
  const pb::RankRecord theirs = load(original);
  if (theirs.damaged() || theirs.slot_class() != reader_.slot_class(place) ||
      destager_.is_dirty(original) || destager_.is_unsynced(original))
    return false;
  require(!has_journal_pages(theirs));
  slots_.share(batch, reader_.slot_of(original, theirs).rank);
  clear(batch, place, record);
  record.set_slot_class(theirs.slot_class());
  record.set_slot(theirs.slot());
  record.set_homes(theirs.homes());
  *record.mutable_checksums() = theirs.checksums();
  return true;
}

Bytes RankStore::pages_of(const Bytes& bytes) const {
  const size_t size = round_up(without_trailing_zeros(bytes.span()).size(), page_size_);
  return padded(bytes, size);
}

bool RankStore::fill_slot(WriteBatch& batch, Place place, pb::RankRecord& record,
                          const Bytes& pages) {
  take_slot(batch, place, record);
  if (!slots_.write(reader_.slot_of(place, record), 0, pages.span())) return false;
  replaced_bytes_ += pages.size();
  record.mutable_homes()->assign(pages.size() / page_size_, raw(Home::kSlot));
  for (uint32_t at = 0; at < pages.size(); at += page_size_)
    record.add_checksums(crc32c(pages.span().subspan(at, page_size_)));
  destager_.note_replacement(batch, place);
  return true;
}

void RankStore::replace(WriteBatch& batch, Place place, pb::RankRecord& record,
                        const Bytes& bytes) {
  clear(batch, place, record);
  const Bytes pages = pages_of(bytes);
  if (reader_.is_small(place) || pages.empty() || !fill_slot(batch, place, record, pages))
    write(batch, place, record, 0, pages);
}

// Beside its slot, a patch costs its length in the log. A rewrite costs the record's length.
bool RankStore::pays_to_rewrite(Place place, const pb::RankRecord& record,
                                const Patch& patch) const {
  const ShareLayout& layout = reader_.layout(place.shard);
  const size_t length = std::max<size_t>(record.homes().size() * page_size_, layout.end(patch));
  return patch.payload.size() >= size_t{limits_.pages_worth_rewriting} * page_size_ &&
         2 * patch.payload.size() >= length && layout.is_reversible() && !reader_.is_small(place) &&
         !destager_.is_dirty(place);
}

std::optional<pb::Rewrite> RankStore::rewrite(WriteBatch& batch, Place place,
                                              pb::RankRecord& record, const Patch& patch) {
  if (!pays_to_rewrite(place, record, patch)) return std::nullopt;
  const ShareLayout& layout = reader_.layout(place.shard);
  const auto old_length = static_cast<uint32_t>(record.homes().size() * page_size_);
  const auto bytes = read(place, record, 0,
                          std::max<uint32_t>(old_length, round_up(layout.end(patch), page_size_)));
  if (!bytes) return std::nullopt;
  if (record.has_slot() && destager_.is_unsynced(place))
    slots_.claim(batch, reader_.slot_of(place, record), bytes->slice(0, old_length));
  layout.apply(patch, 0, bytes->span());

  pb::Rewrite rewrite;
  pb::RankRecord& after = *rewrite.mutable_after();
  if (const Bytes pages = pages_of(*bytes); !pages.empty()) {
    if (!fill_slot(batch, place, after, pages)) {
      slots_.give_up(batch, reader_.slot_of(place, after));
      return std::nullopt;
    }
    slots_.claim(batch, reader_.slot_of(place, after), pages);
  }
  reached("record rewritten in a free slot");
  rewrite.set_length(patch.payload.size());
  (*rewrite.mutable_before() = record).clear_cells();
  clear(batch, place, record);
  record.MergeFrom(after);
  return rewrite;
}

std::vector<Slots::Pin> RankStore::pin(Place place, const pb::Rewrite& rewrite) {
  std::vector<Slots::Pin> pins;
  for (const pb::RankRecord* record : {&rewrite.before(), &rewrite.after()}) {
    if (record->has_slot()) pins.push_back(slots_.pin(reader_.slot_of(place, *record)));
  }
  return pins;
}

std::optional<Bytes> RankStore::payload_of(Place place, const pb::Rewrite& rewrite, uint32_t column,
                                           uint32_t offset) const {
  if (class_of(place.rank) > class_for(largest_record(), page_size_) ||
      uint64_t{offset} + rewrite.length() > capacity_of(place.rank))
    return std::nullopt;
  const auto contents = [&](const pb::RankRecord& record) {
    return read(place, parse(place, record.SerializeAsString()), 0, reader_.room(place));
  };
  const auto before = contents(rewrite.before());
  const auto after = contents(rewrite.after());
  if (!before || !after) return std::nullopt;
  xor_into(before->span(), after->span());
  return reader_.layout(place.shard)
      .cause_of(*after, column, capacity_of(place.rank))
      .slice(offset, rewrite.length());
}

void RankStore::clear(WriteBatch& batch, Place place, pb::RankRecord& record) {
  for (uint32_t page = 0; page < record.homes().size(); ++page) {
    if (home_of(record, page) == Home::kJournal) batch.erase(page_key(place, page));
  }
  if (record.has_slot()) slots_.give_up(batch, reader_.slot_of(place, record));
  patches_.erase(batch, place);
  destager_.note_clearing(place);
  record.clear_small();
  record.clear_homes();
  record.clear_checksums();
  record.clear_slot();
  record.clear_slot_class();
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
  destager_.note_change(batch, place, Pages().set(page));
}

}  // namespace lhrs

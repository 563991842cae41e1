#include "server/store/pages/rank_reader.h"

#include "common/coding/checksum.h"

namespace lhrs {

uint32_t RankReader::room(Place place) const {
  const auto found = layouts_.find(place.shard);
  return found == layouts_.end() ? capacity_of(place.rank)
                                 : found->second.extent(capacity_of(place.rank));
}

Place RankReader::slot_of(Place place, const pb::RankRecord& record) const {
  if (record.slot_class() != 0) return {kPool, make_rank(record.slot_class(), record.slot())};
  return {place.shard, make_rank(slot_class(place), record.slot())};
}

pb::RankRecord RankReader::load(Place place) const {
  const auto stored = tables_.get(keys::of(place.shard, keys::Kind::kRank, place.rank));
  return stored ? parse(place, stored->text()) : pb::RankRecord();
}

pb::RankRecord RankReader::parse(Place place, std::string_view stored) const {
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

std::optional<Bytes> RankReader::read(Place place, const pb::RankRecord& record, uint32_t offset,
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

void save_record(WriteBatch& batch, Place place, const pb::RankRecord& record) {
  require(std::cmp_equal(record.homes().size(), record.checksums_size()));
  batch.put(keys::of(place.shard, keys::Kind::kRank, place.rank), serialize(record));
}

}  // namespace lhrs

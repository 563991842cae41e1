#include "server/bucket/column_reader.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

uint32_t length_within(const pb::Cell& cell, uint32_t offset, uint32_t length) {
  return std::min(length, cell.length() - std::min(cell.length(), offset));
}

}  // namespace

pb::Record to_message(Located record, bool readable, bool with_version) {
  pb::Cell& cell = record.cell;
  pb::Record message;
  *message.mutable_key() = std::move(*cell.mutable_key());
  message.set_length(cell.length());
  message.set_tag(readable ? cell.tag() : cell.tag() | kLostFlag);
  if (with_version) {
    message.mutable_version()->set_rank(raw(record.rank));
    *message.mutable_version()->mutable_stamp() = cell.stamp();
    message.mutable_version()->set_checksum(cell.checksum());
    message.mutable_version()->set_birth(cell.birth());
  }
  return message;
}

Located ColumnReader::at(Rank rank) const {
  Located located{rank, {}, peers_.shard().load(rank)};
  located.cell = cell_at(located.record.cells(), column_);
  return located;
}

std::optional<Located> ColumnReader::find(std::string_view name) const {
  const auto rank = peers_.shard().find(column_, name);
  if (!rank) return std::nullopt;
  Located located = at(*rank);
  if (located.cell.key().name() != name) {
    throw DiskFailure(DiskFailure::Kind::kCorrupt, "the key index names another record");
  }
  return located;
}

std::optional<Located> ColumnReader::find_as_of(std::string_view name, uint64_t era) const {
  std::optional<Located> found = find(name);
  if (era == kPresent || (found && is_seen_at(found->cell, era))) return found;
  found.reset();
  peers_.shard().list(column_, version_name(name, era), version_name(name, kPresent),
                      [&](std::string_view /*name*/, Rank rank) {
                        if (Located first = at(rank); is_seen_at(first.cell, era))
                          found = std::move(first);
                        return false;
                      });
  return found;
}

Task<Result<ColumnReader::Values>> ColumnReader::read(std::span<const Located> records,
                                                      uint32_t offset, uint32_t length) {
  for (CacheMisses misses(peers_.shard().store().fetcher());; co_await misses.fetch()) {
    Values values = read_stored(records, offset, length, misses);
    if (misses.empty())
      co_return co_await decode_missing(records, offset, length, std::move(values));
  }
}

ColumnReader::Values ColumnReader::read_stored(std::span<const Located> records, uint32_t offset,
                                               uint32_t length, CacheMisses& misses) {
  Shard& shard = peers_.shard();
  Values values(records.size());
  for (size_t i = 0; i < records.size(); ++i) {
    const Located& at = records[i];
    const uint32_t wanted = length_within(at.cell, offset, length);
    if (wanted == 0) {
      // Even a listing without bytes tells which records are lost.
      if (!at.record.damaged() || shard.is_parity()) values[i] = Bytes();
    } else if (shard.position() == shard.scheme().home_of(column_)) {
      misses.attempt([&] {
        // The caller may have waited since it found the record, and pages may have been destaged.
        values[i] = shard.store().ranks().read({shard.id(), at.rank}, at.record, offset, wanted);
        if (!values[i]) values[i] = shard.read(at.rank, shard.load(at.rank), offset, wanted).bytes;
      });
    }
  }
  return values;
}

Task<Result<ColumnReader::Values>> ColumnReader::decode_missing(std::span<const Located> records,
                                                                uint32_t offset, uint32_t length,
                                                                Values values) {
  const Shard& shard = peers_.shard();
  const Position home = shard.scheme().home_of(column_);
  std::vector<size_t> missing;
  Pieces pieces;
  for (size_t i = 0; i < records.size(); ++i) {
    if (values[i]) continue;
    const Rank rank = records[i].rank;
    const uint32_t wanted = length_within(records[i].cell, offset, length);
    missing.push_back(i);
    pieces.push_back(wanted == 0 ? make_piece(rank, 0, 1) : make_piece(rank, offset, wanted));
  }
  if (missing.empty()) co_return values;
  reached(shard.is_parity() ? "stand-in decoded" : "damaged record decoded");
  if (home == data_position(column_)) peers_.runtime().meters().degraded_reads += missing.size();
  CO_LET(std::vector<Held> decoded, co_await decode(peers_, home, std::move(pieces)));
  for (size_t i = 0; i < missing.size(); ++i) {
    const bool has_any = offset < records[missing[i]].cell.length();
    if (const auto& bytes = decoded[i].bytes)
      values[missing[i]] = bytes->slice(0, has_any ? length : 0);
  }
  co_return values;
}

Task<Result<Bytes>> ColumnReader::read(const Located& record, uint32_t offset, uint32_t length) {
  CO_LET(const auto values, co_await read(std::span(&record, 1), offset, length));
  const auto& value = values.front();
  if (!value) co_return undecodable();
  co_return *value;
}

}  // namespace lhrs

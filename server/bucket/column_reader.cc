#include "server/bucket/column_reader.h"

#include "common/runtime/coverage.h"

namespace lhrs {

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

Task<Result<std::vector<std::optional<Bytes>>>> ColumnReader::read(std::span<const Located> records,
                                                                   uint32_t offset,
                                                                   uint32_t length) {
  Shard& shard = peers_.shard();
  const Position home = shard.scheme().home_of(column_);
  std::vector<std::optional<Bytes>> values(records.size());
  std::vector<size_t> missing;
  Pieces pieces;
  for (size_t i = 0; i < records.size(); ++i) {
    const auto& [rank, cell, record] = records[i];
    const uint32_t wanted = std::min(length, cell.length() - std::min(cell.length(), offset));
    if (wanted == 0) {
      // Even a listing without bytes tells which records are lost.
      if (!record.damaged() || shard.is_parity()) values[i] = Bytes();
    } else if (shard.position() == home) {
      // The caller may have waited since it found the record, and pages may have been destaged.
      values[i] = shard.store().ranks().read({shard.id(), rank}, record, offset, wanted);
      if (!values[i]) values[i] = shard.read(rank, shard.load(rank), offset, wanted).bytes;
    }
    if (values[i]) continue;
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

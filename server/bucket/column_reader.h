#pragma once

#include "common/addressing/eras.h"
#include "common/addressing/record_edit.h"
#include "server/recovery/decoder.h"

namespace lhrs {

struct Located {
  Rank rank{};
  pb::Cell cell;
  pb::RankRecord record;
};

inline bool is_seen_at(const pb::Cell& cell, uint64_t era) {
  return cell.birth() < era && era <= death_of(cell.key().name());
}

pb::Record to_message(Located record, bool readable, bool with_version);

inline Error not_decodable_now() {
  return unavailable("a damaged record cannot be decoded until the nodes that are down return");
}

// Reads the records of one column at its leader: from the disk of a data bucket, or by decoding if
// a parity bucket stands in, a checksum fails or no one member has the whole record. The column
// must not change during a call.
class ColumnReader {
 public:
  ColumnReader(Peers& peers, uint32_t column) : peers_(peers), column_(column) {}

  Located at(Rank rank) const;
  std::optional<Located> find(std::string_view name) const;
  // As the snapshot of that era sees it, so perhaps under the name of an old version.
  std::optional<Located> find_as_of(std::string_view name, uint64_t era) const;

  using Values = std::vector<std::optional<Bytes>>;
  // One range of each record, cut at its end; nothing for a record that cannot be decoded.
  Task<Result<Values>> read(std::span<const Located> records, uint32_t offset, uint32_t length);
  // Its two halves, for a caller that lets go of the column while the disk works.
  Values read_stored(std::span<const Located> records, uint32_t offset, uint32_t length,
                     CacheMisses& misses);
  Task<Result<Values>> decode_missing(std::span<const Located> records, uint32_t offset,
                                      uint32_t length, Values values);
  // kDamaged if it cannot be decoded.
  Task<Result<Bytes>> read(const Located& record, uint32_t offset = 0,
                           uint32_t length = UINT32_MAX);
  // A record that cannot be decoded now never will be. Only then may it be marked as lost.
  bool failure_is_final() const {
    return peers_.all_present() || (peers_.shard().column(column_).record.state().salvaging() &&
                                    lacks_only_given_up(peers_.view()));
  }

 private:
  Peers& peers_;
  uint32_t column_;
};

}  // namespace lhrs

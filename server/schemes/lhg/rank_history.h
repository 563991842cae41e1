#pragma once

#include "server/store/shard.h"

namespace lhrs {

// The versions that one cell has had, as far back as its column's log tells.
class RankHistory {
 public:
  struct Difference {
    uint32_t offset = 0;
    Bytes bytes;
  };

  // It leaves out the Δ-records up to `after`.
  RankHistory(const Shard& shard, uint32_t column, Rank rank, DeltaNumber after = {});

  // Empty where there was no live record.
  const pb::Cell& cell_after(DeltaNumber number = kLastDelta) const;
  bool has(const pb::Stamp& version) const;
  bool came_after(const pb::Stamp& version, DeltaNumber number) const;
  // What leads from that version to the one after Δ-record `number`, if the log has it all.
  std::optional<Difference> since(const pb::Stamp& version, DeltaNumber number = kLastDelta) const;

 private:
  // The first has no Δ-record.
  struct Version {
    pb::Cell cell;
    DeltaNumber number{};
    std::optional<Difference> step;
  };
  size_t index_after(DeltaNumber number) const;

  std::vector<Version> versions_;
};

}  // namespace lhrs

#pragma once

#include "server/store/shelf.h"

namespace lhrs {

// The versions that one cell has had, as far back as its column's log tells.
class RankHistory {
 public:
  struct Difference {
    uint32_t offset = 0;
    Bytes bytes;
  };

  // It leaves out the Δ-records up to `after`.
  RankHistory(const Shelf& shelf, uint32_t column, Rank rank, uint64_t after = 0);

  // Empty where there was no live record.
  const pb::Cell& cell_after(uint64_t number = UINT64_MAX) const;
  bool has(const pb::Stamp& version) const;
  bool came_after(const pb::Stamp& version, uint64_t number) const;
  // What leads from that version to the one after Δ-record `number`, if the log has it all.
  std::optional<Difference> since(const pb::Stamp& version, uint64_t number = UINT64_MAX) const;

 private:
  // The first has no Δ-record.
  struct Version {
    pb::Cell cell;
    uint64_t number = 0;
    std::optional<Difference> step;
  };
  size_t index_after(uint64_t number) const;

  std::vector<Version> versions_;
};

}  // namespace lhrs

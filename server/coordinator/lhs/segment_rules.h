#pragma once

#include "server/coordinator/scheme_rules.h"

namespace lhrs {

// Under LH*s every member has a segment of each block, so all members are as large.
class SegmentPlacement final : public PlacementRules {
 public:
  uint64_t size_of(const NodeReports& reports, GroupId group, Position position) const override {
    if (group.file != FileId::kBlocks) return PlacementRules::size_of(reports, group, position);
    uint64_t sum = 0;
    for (uint32_t column = 0; column < group.size; ++column)
      sum += reports.bucket(group, column).data_bytes();
    return std::clamp(reports.parity_bytes(group), sum / group.size, sum);
  }
};

class SegmentRules final : public SchemeRules {
 public:
  std::unique_ptr<PlacementRules> placement(const GroupHealth& /*health*/) const override {
    return std::make_unique<SegmentPlacement>();
  }
};

}  // namespace lhrs

#include "server/coordinator/scheme_rules.h"

namespace lhrs {

uint64_t PlacementRules::size_of(const NodeReports& reports, GroupId group,
                                 Position position) const {
  if (is_data(position, group.size)) return reports.bucket(group, raw(position)).data_bytes();
  uint64_t longest = 0;
  uint64_t sum = 0;
  for (uint32_t column = 0; column < group.size; ++column) {
    const uint64_t bytes = reports.bucket(group, column).data_bytes();
    longest = std::max(longest, bytes);
    sum += bytes;
  }
  // Record groups with gaps take more parity, and records may have come or gone since the report.
  return std::clamp(reports.parity_bytes(group), longest, sum);
}

}  // namespace lhrs

#include "server/coordinator/growth/auto_size.h"

#include "common/addressing/settings.h"
#include "server/coordinator/placement/parity_levels.h"

namespace lhrs {
namespace {

uint32_t count_nodes(const ClusterMap& map) {
  return std::max<uint32_t>(
      std::ranges::count(map.node_list().nodes(), false, &pb::NodeInfo::draining), 1);
}

}  // namespace

uint32_t least_buckets(const ClusterMap& map, FileId file) {
  const uint32_t group_size = map.file(file).group_size();
  if (!map.settings().auto_bucket_size() || holds_parity(file)) return group_size;
  const uint32_t nodes = count_nodes(map);
  const AvailabilitySchedule schedule = schedule_of(map.settings());
  // Powers of two, at which all buckets have the same share of the hashes.
  for (uint64_t groups = 1;; groups *= 2) {
    const uint64_t width = group_size + schedule.intended_level(groups * group_size);
    const uint64_t seats = groups * std::min<uint64_t>(width, nodes);
    if (seats >= nodes && 2 * round_up(seats, nodes) <= 3 * seats) return groups * group_size;
  }
}

uint64_t bucket_size_for(const ClusterMap& map, FileId file, uint64_t load) {
  constexpr uint64_t kMostSeatsPerNode = 256;
  const pb::Settings& settings = map.settings();
  if (!settings.auto_bucket_size()) return settings.bucket_size();
  const uint64_t group_size = map.file(file).group_size();
  const uint64_t most_groups = std::bit_floor(kMostSeatsPerNode * count_nodes(map) /
                                              (group_size + intended_parity(map.volume(), file)));
  // With that many, the mean is just too little for a split.
  return std::max(settings.bucket_size(), load / (most_groups * group_size) * 5 / 4);
}

}  // namespace lhrs

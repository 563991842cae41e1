#include "server/coordinator/placement/parity_levels.h"

#include "common/addressing/settings.h"
#include "server/coordinator/growth/auto_size.h"

namespace lhrs {

uint32_t intended_parity(const pb::Volume& volume, FileId file) {
  if (holds_parity(file)) return 0;
  uint32_t buckets = 0;
  // A block is of no use without its name (7.2).
  for (const FileId counted : {FileId::kBlocks, file}) {
    if (raw(counted) < volume.files_size())
      buckets = std::max(buckets, volume.files(raw(counted)).buckets());
  }
  return std::max(volume.level(), schedule_of(volume.settings()).intended_level(buckets));
}

uint32_t wanted_parity(const ClusterMap& map, GroupId group) {
  const pb::FileState& file = map.file(group.file);
  // A volume that is only as wide as its nodes make it may not split again for a long time.
  const bool is_at_its_least =
      map.settings().auto_bucket_size() && file.buckets() <= least_buckets(map, group.file);
  if (group.size != file.group_size() || holds_parity(group.file) || is_at_its_least)
    return intended_parity(map.volume(), group.file);
  const AvailabilitySchedule schedule = schedule_of(map.settings());
  const uint32_t own =
      std::min(schedule.group_level(group.number, group.size, group.size, file.buckets()),
               schedule.intended_level(file.buckets()));
  const uint32_t of_blocks = intended_parity(map.volume(), FileId::kBlocks);
  const bool by_splits =
      group.file == FileId::kBlocks && of_blocks == schedule.intended_level(file.buckets());
  return by_splits ? own : std::max(own, of_blocks);
}

uint32_t count_domains(const ClusterMap& map) {
  std::set<std::string_view> domains;
  for (const pb::NodeInfo& info : map.node_list().nodes()) {
    if (!info.draining()) domains.insert(info.domain());
  }
  return domains.size();
}

uint32_t coming_group_size(const pb::Volume& volume) {
  uint32_t size = volume.settings().group_size();
  for (const pb::FileState& file : volume.files()) size = std::max(size, file.next_group_size());
  return size;
}

}  // namespace lhrs

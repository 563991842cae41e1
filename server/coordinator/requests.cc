#include "server/coordinator/requests.h"

#include <spdlog/fmt/fmt.h>

#include "common/addressing/settings.h"
#include "server/coordinator/placement/parity_levels.h"

namespace lhrs {
namespace {

// What has been built stays, unless it is tuned away.
uint32_t parity_to_keep(const pb::Volume& volume, const pb::VolumeStatus& status) {
  uint32_t intended = 0;
  for (int file = 0; file < volume.files_size(); ++file)
    intended = std::max(intended, intended_parity(volume, static_cast<FileId>(file)));
  return std::max(volume.settings().parity(), std::min(intended, status.most_parity()));
}

Status check_room(uint64_t needed, uint64_t free) {
  if (needed <= free) return Ok{};
  return Error{Code::kNoSpace,
               fmt::format("that needs {} and the nodes have {} free; free {} more, or add nodes",
                           format_size(needed), format_size(free), format_size(needed - free))};
}

}  // namespace

Status check_tuning(const pb::Volume& before, const pb::Volume& after,
                    const pb::VolumeStatus& status) {
  const uint32_t size = after.settings().group_size();
  const bool regroups = size != before.settings().group_size();
  if (!regroups && after.settings().parity() <= before.settings().parity()) return Ok{};
  const uint32_t parity = parity_to_keep(after, status);
  TRY(check_enough_domains(coming_group_size(after), parity, status.domains()));

  uint64_t needed = 0;
  for (const pb::FileStatus& file : status.files()) {
    const uint64_t parity_bytes = file.data_bytes() / size * parity;
    needed += parity_bytes - std::min(parity_bytes, file.parity_bytes());
    // A bucket is copied, with its parity, before the old one goes.
    if (regroups) needed += file.data_bytes() / file.data_buckets() * (1 + parity);
  }
  return check_room(needed, status.raw_free_bytes());
}

Status check_drain(const ClusterMap& map, const pb::VolumeStatus& status, NodeId id) {
  if (map.node(id) == nullptr)
    return invalid(fmt::format("the volume has no node {}; lhrsfs status lists them", raw(id)));
  std::set<std::string_view> domains;
  uint64_t stored = 0;
  for (const pb::NodeStatus& node : status.nodes()) {
    if (node.info().id() == raw(id)) {
      stored = node.used_bytes();
    } else if (node.up() && !node.info().draining()) {
      domains.insert(node.info().domain());
    }
  }
  size_t needed = coming_group_size(map.volume()) + parity_to_keep(map.volume(), status);
  for (const GroupId group : map.groups()) {
    if (const pb::View* view = map.view(group))
      needed = std::max(needed,
                        std::min<size_t>(view->seats_size(),
                                         group.size + intended_parity(map.volume(), group.file)));
  }
  if (domains.size() < needed) {
    return invalid(
        fmt::format("too few nodes: the groups need {} failure domains, and without node {} there "
                    "are {} up; add {} first, or lower --parity",
                    needed, raw(id), domains.size(), counted(needed - domains.size(), "node")));
  }
  const uint64_t own =
      status.one_disk()
          ? 0
          : std::ranges::find(status.nodes(), raw(id), [](const pb::NodeStatus& node) {
              return node.info().id();
            })->free_bytes();
  return check_room(stored, status.raw_free_bytes() - std::min(status.raw_free_bytes(), own));
}

}  // namespace lhrs

#include "server/coordinator/status/status_builder.h"

#include <fmt/format.h>

#include "common/addressing/eras.h"
#include "common/addressing/features.h"
#include "common/addressing/settings.h"
#include "common/client/transactor.h"
#include "server/coordinator/placement/parity_levels.h"

namespace lhrs {

pb::VolumeStatus StatusBuilder::status() const {
  pb::VolumeStatus status;
  *status.mutable_settings() = map_.settings();
  status.set_tolerates(UINT32_MAX);
  status.set_serving(true);
  status.set_least_parity(UINT32_MAX);
  status.set_moved_buckets(groups_.moved_buckets());
  status.set_format(stored_format(map_.volume().format()));
  *status.mutable_drained() = map_.node_list().drained();
  for (const FileId file : map_.files()) {
    pb::FileStatus& entry = *status.add_files();
    entry.set_intended_parity(intended_parity(map_.volume(), file));
    entry.set_group_size(map_.file(file).group_size());
    entry.set_data_buckets(map_.image(file).buckets());
    for (uint32_t number = 0; number < entry.data_buckets(); ++number) {
      const pb::BucketReport& bucket = reports_.bucket(file, number);
      entry.set_records(entry.records() + bucket.records());
      entry.set_data_bytes(entry.data_bytes() + bucket.data_bytes());
      entry.set_snapshot_bytes(entry.snapshot_bytes() + bucket.version_bytes());
      entry.set_lost_buckets(entry.lost_buckets() + (bucket.lost() ? 1 : 0));
      status.set_salvaging_buckets(status.salvaging_buckets() + (bucket.salvaging() ? 1 : 0));
    }
  }
  add_nodes(status);
  for (const GroupId group : map_.groups()) add_group(group, status);
  scheme_.add_health(groups_, status);
  if (status.salvaging_buckets() > 0) {
    status.set_tolerates(0);
    status.set_health(std::max(status.health(), pb::VolumeStatus::DEGRADED));
  }
  add_work(status);
  add_waits(status);
  add_reliability(status);
  add_safeguards(status);
  return status;
}

std::vector<GroupPicture> StatusBuilder::groups() const {
  using State = GroupPicture::State;
  std::vector<GroupPicture> pictures;
  for (const GroupId group : map_.groups()) {
    // A bucket that holds parity is drawn as a group of `blocks` without data buckets.
    GroupPicture& picture = pictures.emplace_back(
        holds_parity(group.file) ? GroupId{FileId::kBlocks, group.number, 0} : group);
    const pb::View* view = map_.view(group);
    if (view == nullptr) {
      picture.seats.resize(group.size, {0, State::kDown});
      continue;
    }
    for (const pb::Seat& seat : view->seats()) {
      State state = State::kInSync;
      if (seat.position() < group.size && !map_.in_use(group, seat.position()))
        state = State::kUnused;
      if (has_successor_at(*view, position_of(seat))) state = State::kMoving;
      if (!groups_.health().is_in_sync(*view, seat)) state = State::kBuilding;
      if (!reports_.node(seat).up) state = State::kDown;
      picture.seats.push_back({seat.node(), state});
    }
  }
  return pictures;
}

void StatusBuilder::add_nodes(pb::VolumeStatus& status) const {
  std::map<uint32_t, pb::NodeStatus> nodes;
  std::map<std::pair<std::string, uint64_t>, uint64_t> free_by_disk;
  std::set<std::string> domains;
  const std::set<NodeId> slow = reports_.slow_nodes();
  for (const pb::NodeInfo& info : map_.node_list().nodes()) {
    const NodeReports::Entry& entry = reports_.node(id_of(info));
    pb::NodeStatus& node = nodes[info.id()];
    *node.mutable_info() = info;
    node.set_up(entry.up);
    node.set_disk_hangs(entry.disk_hangs);
    node.set_dropped_writes(entry.report.dropped_writes());
    node.set_slow(slow.contains(id_of(info)));
    node.set_capacity(entry.report.capacity());
    node.set_full(entry.up && entry.report.free() == 0);
    for (const auto& [group, member] : entry.members) {
      node.set_used_bytes(node.used_bytes() + member.stored_bytes());
    }
    node.set_read_rate(entry.up ? entry.traffic.read_rate : 0);
    node.set_write_rate(entry.up ? entry.traffic.write_rate : 0);
    if (!entry.up || info.draining()) continue;
    node.set_free_bytes(entry.report.free());
    free_by_disk[{info.host(), entry.report.device()}] = entry.report.free();
    domains.insert(info.domain());
  }
  for (const auto& [group, view] : map_.views()) {
    for (const pb::Seat& seat : view.seats()) {
      pb::NodeStatus& node = nodes[seat.node()];
      if (seat.position() >= group.size || holds_parity(group.file)) {
        node.set_parity_buckets(node.parity_buckets() + 1);
      } else if (map_.in_use(group, seat.position())) {
        node.set_data_buckets(node.data_buckets() + 1);
      }
    }
  }
  for (auto& [id, node] : nodes) {
    node.mutable_info()->set_id(id);
    *status.add_nodes() = std::move(node);
  }
  status.set_domains(domains.size());
  status.set_one_disk(free_by_disk.size() == 1 && nodes.size() > 1);
  uint64_t free = 0;
  for (const auto& [disk, bytes] : free_by_disk) free += bytes;
  const uint64_t size = map_.settings().group_size();
  const uint64_t width =
      std::clamp<uint64_t>(domains.size(), size + map_.settings().parity(),
                           size + intended_parity(map_.volume(), FileId::kBlocks));
  status.set_raw_free_bytes(free);
  status.set_free_bytes(free / width * size);
}

void StatusBuilder::add_group(GroupId group, pb::VolumeStatus& status) const {
  pb::FileStatus& file = *status.mutable_files(raw(group.file));
  const pb::View* known = map_.view(group);
  const pb::View& view = known == nullptr ? pb::View::default_instance() : *known;
  const uint32_t in_sync = groups_.health().members_in_sync(view);
  if (holds_parity(group.file)) {
    if ((in_sync > 0 || has_blank_seats(view)) && !groups_.health().is_serving(group))
      status.set_serving(false);
    return;
  }
  // The first group of the record store holds nothing until it has started.
  if (group.file == FileId::kRecords && has_blank_seats(view) && !view.lost()) {
    status.set_serving(false);
    return;
  }
  uint32_t built = 0;
  for (const pb::Seat& seat : view.seats()) {
    if (seat.fresh()) continue;
    ++built;
    if (seat.position() < group.size) continue;
    file.set_parity_buckets(file.parity_buckets() + 1);
    const auto& members = reports_.node(seat).members;
    if (const auto member = members.find(group); member != members.end()) {
      file.set_parity_bytes(file.parity_bytes() + member->second.stored_bytes());
    }
  }
  const uint32_t parity = built - std::min(built, group.size);
  status.set_least_parity(std::min(status.least_parity(), parity));
  status.set_most_parity(std::max(status.most_parity(), parity));
  const bool available = in_sync >= group.size && !groups_.health().history(group).waits;
  const bool is_stuck =
      known == nullptr || (groups_.health().history(group).below_quorum &&
                           groups_.is_up_to_date() && !groups_.health().history(group).waits);
  status.set_tolerates(available ? std::min(status.tolerates(), in_sync - group.size) : 0);
  if ((available || has_blank_seats(view) || !is_stuck) && !groups_.health().is_serving(group))
    status.set_serving(false);
  if (!available) {
    file.set_unavailable_groups(file.unavailable_groups() + 1);
    status.set_health(pb::VolumeStatus::UNAVAILABLE);
  } else if (in_sync < built) {
    status.set_health(std::max(status.health(), pb::VolumeStatus::DEGRADED));
  }
}

void StatusBuilder::add_work(pb::VolumeStatus& status) const {
  const WorkLeft& left = groups_.work_left();
  const auto note = [](auto* list, uint64_t count, std::string_view noun, std::string_view text) {
    if (count > 0) list->Add(fmt::format(fmt::runtime(text), counted(count, noun)));
  };
  uint64_t cleaning_up = 0;
  uint64_t repairing = 0;
  uint64_t undelivered = 0;
  uint64_t settling = 0;
  for (const auto& [id, node] : reports_.nodes()) {
    if (!node.up) continue;
    settling += node.report.settling() ? 1 : 0;
    for (const auto& [group, member] : node.members) {
      if (member.running_epoch() == 0 || !groups_.health().is_serving(group)) continue;
      repairing += member.repairing() ? 1 : 0;
      cleaning_up += std::ranges::count_if(member.buckets(), &pb::BucketReport::cleaning_up);
      undelivered += std::ranges::count_if(member.buckets(), &pb::BucketReport::undelivered);
    }
  }
  auto* work = status.mutable_work();
  note(work, left.failovers, "group", "changing the members of {}");
  note(work, left.rebuilds, "bucket", "building {}");
  note(work, left.moves, "bucket", "moving {}");
  note(work, left.awaited, "bucket", "waiting for {} to return before rebuilding");
  note(work, status.salvaging_buckets(), "bucket", "salvaging {}");
  note(work, repairing, "bucket", "repairing {}");
  note(work, cleaning_up, "bucket", "compacting {}");
  note(work, settling, "node", "giving disk space back on {}");
  auto* blocked = status.mutable_blocked();
  if (status.health() != pb::VolumeStatus::UNAVAILABLE)
    note(work, undelivered, "bucket", "updating the parity of {}");
  scheme_.add_work(status);
  note(blocked, left.without_spare, "bucket",
       "no spare node to rebuild {} on; restart the nodes that are down, or add some");
  note(blocked, left.without_room, "bucket", "no room to build {}; free some disk space");
  note(blocked, left.immovable, "bucket",
       "no node to move {} to; add one, or free some disk space");
  note(blocked, left.parity_wanted, "node", "the volume is to have more parity; add {}");
  for (const FileId file : map_.files()) {
    const Growth& growth = growths_[raw(file)];
    const std::string activity = growth.activity();
    if (activity.empty() || status.health() == pb::VolumeStatus::UNAVAILABLE ||
        scheme_.stands_still(map_, file))
      continue;
    if (growth.obstacle().empty()) {
      status.add_work(activity);
    } else {
      status.add_blocked(fmt::format("{} waits: {}", activity, growth.obstacle()));
    }
  }
  for (const pb::NodeStatus& node : status.nodes()) {
    const bool empty = node.data_buckets() + node.parity_buckets() == 0;
    if (node.info().draining() && empty && status.blocked().empty())
      status.add_work(fmt::format("removing node {}", node.info().id()));
  }

  pb::Rebuild& rebuild = *status.mutable_rebuild();
  rebuild.set_buckets(left.rebuilds + left.moves);
  if (rebuild.buckets() == 0) return;
  rebuild.set_done_bytes(estimator_.done_bytes());
  rebuild.set_total_bytes(rebuild.done_bytes() + left.bytes_to_fetch);
  rebuild.set_bytes_per_second(estimator_.bytes_per_second());
}

void StatusBuilder::add_waits(pb::VolumeStatus& status) const {
  const WorkLeft& left = groups_.work_left();
  for (const NodeId node : left.holders) status.add_awaited_nodes(raw(node));
  if (!left.holders.empty()) {
    status.add_work(fmt::format(
        "waiting up to {} for node {}, which may hold writes that the others lost in a crash",
        format_duration(std::chrono::ceil<std::chrono::seconds>(left.patience)),
        fmt::join(left.holders, " and node ")));
  }
  for (const pb::NodeStatus& node : status.nodes()) {
    if (node.disk_hangs())
      status.add_blocked(
          fmt::format("the disk of node {} hangs; mend it, or drain the node", node.info().id()));
    if (groups_.health().lags(id_of(node.info()))) {
      status.add_blocked(
          fmt::format("node {} is far slower than the others, and is left out where parity allows; "
                      "check its disk and network, or drain it",
                      node.info().id()));
    }
    if (node.dropped_writes() > 0) {
      status.add_blocked(
          fmt::format("node {} returned too late, and its last writes to {} were dropped; lhrsfs "
                      "fsck names the files",
                      node.info().id(), counted(node.dropped_writes(), "record")));
    }
  }
}

void StatusBuilder::add_safeguards(pb::VolumeStatus& status) const {
  const pb::Volume& volume = map_.volume();
  for (const pb::Snapshot& snapshot : volume.snapshots()) {
    if (!is_listed(snapshot)) continue;
    status.set_snapshots(status.snapshots() + 1);
    status.set_last_snapshot_time(std::max(status.last_snapshot_time(), snapshot.time()));
  }
  for (const pb::FileStatus& file : status.files())
    status.set_snapshot_bytes(status.snapshot_bytes() + file.snapshot_bytes());
  uint64_t trash = 0;
  for (uint32_t number = 0; number < map_.image(FileId::kNames).buckets(); ++number)
    trash += reports_.bucket(FileId::kNames, number).trash_bytes();
  status.set_trash_bytes(std::max<int64_t>(as_count(trash), 0));
  if (volume.has_restore()) {
    status.add_work(volume.restore().state() == pb::Restore::UNDOING
                        ? "undoing a rollback or receive that has failed"
                        : "restoring a snapshot, while nothing else may write");
  } else if (std::cmp_less(status.snapshots(), volume.snapshots_size())) {
    status.add_work("taking or deleting a snapshot");
  }
}

void StatusBuilder::add_reliability(pb::VolumeStatus& status) const {
  const pb::Settings& settings = map_.settings();
  status.set_mttf_years(estimator_.years_to_loss(settings, status.least_parity()));
  const double target = settings.target_mttf_years();
  if (status.mttf_years() >= target) return;
  const uint32_t level = estimator_.level_for_target(settings);
  if (estimator_.years_to_loss(settings, level) < target) {
    const bool can_rise = settings.max_parity() < most_parity(settings);
    status.add_blocked(
        fmt::format("--max-parity {} keeps the volume below its target of {:.3g} years; {}",
                    settings.max_parity(), target,
                    can_rise ? "raise it" : "its code and scheme allow no more"));
  } else if (const uint32_t needed = settings.group_size() + level; needed > status.domains()) {
    status.add_blocked(
        fmt::format("too few nodes keep the volume below its target of {:.3g} years; add {}",
                    target, counted(needed - status.domains(), "node")));
  }
}

}  // namespace lhrs

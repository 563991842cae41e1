#include "server/coordinator/survey.h"

#include <fmt/format.h>

#include "server/coordinator/view_change.h"

namespace lhrs {

pb::VolumeStatus Survey::status() const {
  pb::VolumeStatus status;
  *status.mutable_settings() = map_.settings();
  status.set_tolerates(UINT32_MAX);
  status.set_serving(true);
  for (const FileId file : {FileId::kBlocks, FileId::kNames}) {
    pb::FileStatus& entry = *status.add_files();
    entry.set_intended_parity(intended_parity(map_, file));
    entry.set_data_buckets(map_.image(file).buckets());
    for (uint32_t number = 0; number < entry.data_buckets(); ++number) {
      const pb::BucketReport& bucket = roster_.bucket(file, number);
      entry.set_records(entry.records() + bucket.records());
      entry.set_data_bytes(entry.data_bytes() + bucket.data_bytes());
      entry.set_lost_buckets(entry.lost_buckets() + (bucket.lost() ? 1 : 0));
    }
  }
  add_nodes(status);
  for (const GroupId group : map_.groups()) add_group(group, status);
  add_work(status);
  return status;
}

void Survey::add_nodes(pb::VolumeStatus& status) const {
  std::map<uint32_t, pb::NodeStatus> nodes;
  std::map<std::pair<std::string, uint64_t>, uint64_t> free_by_disk;
  std::set<std::string> domains;
  for (const pb::NodeInfo& info : map_.volume().nodes()) {
    const Roster::Entry& entry = roster_.node(info.id());
    pb::NodeStatus& node = nodes[info.id()];
    *node.mutable_info() = info;
    node.set_up(entry.up);
    node.set_full(entry.up && entry.report.free() == 0);
    for (const auto& [group, member] : entry.members) {
      node.set_used_bytes(node.used_bytes() + member->stored_bytes());
    }
    if (!entry.up) continue;
    free_by_disk[{info.host(), entry.report.device()}] = entry.report.free();
    domains.insert(info.domain());
  }
  for (const auto& [group, view] : map_.views()) {
    for (const pb::Seat& seat : view.seats()) {
      pb::NodeStatus& node = nodes[seat.node()];
      if (seat.position() >= map_.group_size()) {
        node.set_parity_buckets(node.parity_buckets() + 1);
      } else if (group.number * map_.group_size() + seat.position() <
                 map_.image(group.file).buckets()) {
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
  const uint64_t width =
      std::clamp<uint64_t>(domains.size(), map_.group_size() + map_.settings().parity(),
                           map_.group_size() + intended_parity(map_, FileId::kBlocks));
  status.set_free_bytes(free / width * map_.group_size());
}

void Survey::add_group(GroupId group, pb::VolumeStatus& status) const {
  pb::FileStatus& file = *status.mutable_files(raw(group.file));
  const pb::View* known = map_.view(group);
  const pb::View& view = known == nullptr ? pb::View::default_instance() : *known;
  const uint32_t sound = steward_.sound_members(view);
  uint32_t built = 0;
  for (const pb::Seat& seat : view.seats()) {
    if (seat.fresh()) continue;
    ++built;
    if (seat.position() < map_.group_size()) continue;
    file.set_parity_buckets(file.parity_buckets() + 1);
    const auto& members = roster_.node(seat.node()).members;
    if (const auto member = members.find(group); member != members.end()) {
      file.set_parity_bytes(file.parity_bytes() + member->second->stored_bytes());
    }
  }
  const bool available = sound >= map_.group_size();
  status.set_tolerates(available ? std::min(status.tolerates(), sound - map_.group_size()) : 0);
  if ((available || has_blank_seats(view)) && !steward_.serving(group)) status.set_serving(false);
  if (!available) {
    file.set_unavailable_groups(file.unavailable_groups() + 1);
    status.set_health(pb::VolumeStatus::UNAVAILABLE);
  } else if (sound < built) {
    status.set_health(std::max(status.health(), pb::VolumeStatus::DEGRADED));
  }
}

void Survey::add_work(pb::VolumeStatus& status) const {
  const Steward::Backlog& backlog = steward_.backlog();
  const auto note = [](auto* list, uint64_t count, std::string_view noun, std::string_view text) {
    if (count > 0) list->Add(fmt::format(fmt::runtime(text), counted(count, noun)));
  };
  uint64_t tidying = 0;
  uint64_t repairing = 0;
  uint64_t settling = 0;
  for (const auto& [id, node] : roster_.nodes()) {
    if (!node.up) continue;
    settling += node.report.settling() ? 1 : 0;
    for (const pb::MemberReport& member : node.report.members()) {
      if (member.running_epoch() == 0 || !steward_.serving(id_of(member.group()))) continue;
      repairing += member.repairing() ? 1 : 0;
      tidying += std::ranges::count_if(member.buckets(), &pb::BucketReport::tidying);
    }
  }
  auto* work = status.mutable_work();
  note(work, backlog.failovers, "group", "changing the members of {}");
  note(work, backlog.rebuilds, "bucket", "building {}");
  note(work, backlog.awaited, "bucket", "waiting for {} to return before rebuilding");
  note(work, repairing, "bucket", "repairing {}");
  note(work, tidying, "bucket", "compacting {}");
  note(work, settling, "node", "giving disk space back on {}");
  auto* blocked = status.mutable_blocked();
  note(blocked, backlog.without_spare, "bucket",
       "no spare node to rebuild {} on; restart the nodes that are down, or add some");
  note(blocked, backlog.without_room, "bucket", "no room to build {}; free some disk space");
  note(blocked, backlog.parity_wanted, "node",
       "the volume has grown enough for more parity; add {}");
  for (const FileId file : {FileId::kBlocks, FileId::kNames}) {
    const Growth& growth = growths_[raw(file)];
    if (!growth.due() || status.health() == pb::VolumeStatus::UNAVAILABLE) continue;
    if (growth.obstacle().empty()) {
      status.add_work(fmt::format("splitting a bucket of {}", name_of(file)));
    } else {
      status.add_blocked(fmt::format("a split of {} waits: {}", name_of(file), growth.obstacle()));
    }
  }
  pb::Rebuild& rebuild = *status.mutable_rebuild();
  rebuild.set_buckets(backlog.rebuilds);
  if (backlog.rebuilds == 0) return;
  rebuild.set_done_bytes(roster_.fetched_bytes() - fetched_before_rebuild_);
  rebuild.set_total_bytes(rebuild.done_bytes() + backlog.bytes_to_fetch);
  rebuild.set_bytes_per_second(bytes_per_second_);
}

Task<> Survey::keep_measuring() {
  for (;;) {
    const uint64_t before = roster_.fetched_bytes();
    co_await runtime_.sleep(1s);
    const uint64_t rate = roster_.fetched_bytes() - before;
    bytes_per_second_ = bytes_per_second_ == 0 ? rate : (bytes_per_second_ + rate) / 2;
    if (steward_.backlog().rebuilds + steward_.backlog().failovers > 0) continue;
    fetched_before_rebuild_ = roster_.fetched_bytes();
    bytes_per_second_ = 0;
  }
}

}  // namespace lhrs

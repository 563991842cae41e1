#include "server/coordinator/placement.h"

#include "common/addressing/settings.h"

namespace lhrs {

uint32_t intended_parity(const ClusterMap& map, FileId file) {
  const uint32_t buckets =
      std::max(map.image(file).buckets(), map.image(FileId::kBlocks).buckets());
  return schedule_of(map.settings()).intended_level(buckets);
}

uint32_t wanted_parity(const ClusterMap& map, GroupId group) {
  const uint32_t own = schedule_of(map.settings())
                           .group_level(group.number, map.group_size(), map.group_size(),
                                        map.image(group.file).buckets());
  // A block is of no use without its name (7.2).
  return group.file == FileId::kNames ? std::max(own, intended_parity(map, FileId::kBlocks)) : own;
}

Placement::Placement(const ClusterMap& map, const Roster& roster) : map_(map), roster_(roster) {
  for (const auto& [id, entry] : roster.nodes()) loads_[raw(id)];
  for (const auto& [group, view] : map.views()) {
    for (const pb::Seat& seat : view.seats()) count(seat.node(), seat.position());
  }
}

void Placement::count(uint32_t node, uint32_t position) {
  ++(position < map_.group_size() ? loads_[node].data : loads_[node].parity);
}

void Placement::count(const pb::View& view) {
  const pb::View* known = map_.view(id_of(view.group()));
  for (const pb::Seat& seat : view.seats()) {
    if (known == nullptr || seat_of(*known, NodeId{seat.node()}) == nullptr) {
      count(seat.node(), seat.position());
    }
  }
}

std::optional<uint32_t> Placement::spare(const pb::View& view, uint32_t position,
                                         uint64_t bytes) const {
  std::set<std::string_view> taken;
  for (const pb::Seat& seat : view.seats()) {
    const pb::NodeInfo* info = map_.node(NodeId{seat.node()});
    if (seat.position() != position && info != nullptr) taken.insert(info->domain());
  }
  std::optional<uint32_t> best;
  std::pair<uint32_t, uint32_t> least;
  for (const pb::NodeInfo& info : map_.volume().nodes()) {
    const Roster::Entry& entry = roster_.node(info.id());
    if (!entry.up || entry.report.free() < bytes || taken.contains(info.domain())) continue;
    const auto& [data, parity] = loads_.at(info.id());
    const std::pair load(data + parity, position < map_.group_size() ? data : parity);
    if (!best || load < least) {
      best = info.id();
      least = load;
    }
  }
  return best;
}

void Placement::seat(pb::View& view, uint32_t position, uint32_t node) {
  pb::Seat& seat = std::cmp_less(position, view.seats_size())
                       ? *view.mutable_seats(static_cast<int>(position))
                       : *view.add_seats();
  seat.set_position(position);
  seat.set_node(node);
  seat.set_role(pb::LEARNER);
  count(node, position);
}

Result<pb::View> Placement::new_group(GroupId group, uint32_t parity) {
  pb::View view;
  *view.mutable_group() = to_message(group);
  std::vector<std::pair<int64_t, uint32_t>> chosen;
  for (uint32_t position = 0; position < map_.group_size() + parity; ++position) {
    const auto node = spare(view, position, 0);
    if (!node) break;
    pb::Seat& seat = *view.add_seats();
    seat.set_position(position);
    seat.set_node(*node);
    seat.set_blank(true);
    chosen.emplace_back(int64_t{loads_[*node].data} - loads_[*node].parity, *node);
  }
  TRY(check_enough_domains(map_.settings(), chosen.size()));
  // The nodes with the most data for their parity get the parity buckets.
  std::ranges::sort(chosen);
  for (uint32_t position = 0; position < chosen.size(); ++position) {
    seat(view, position, chosen[position].second);
  }
  return view;
}

}  // namespace lhrs

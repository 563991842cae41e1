#include "server/coordinator/placement.h"

#include "common/addressing/headroom.h"
#include "common/addressing/settings.h"

namespace lhrs {

Placement::Placement(const ClusterMap& map, const Roster& roster, const Lanes::Overdue& is_overdue)
    : map_(map), roster_(roster), lanes_(map, roster, is_overdue) {
  for (const pb::NodeInfo& info : map.roll().nodes()) {
    loads_[info.id()].capacity = std::max<double>(roster.node(info.id()).report.capacity(), 1);
  }
  for (const auto& [group, view] : map.views()) count(view, 1);
}

uint64_t Placement::size_of(const pb::View& view, uint32_t position) const {
  const GroupId group = id_of(view.group());
  const SchemeKind scheme = scheme_of(map_.settings(), group.file);
  if (position < group.size && scheme != SchemeKind::kLhs)
    return roster_.bucket(group, position).data_bytes();
  if (scheme == SchemeKind::kLhg) return 0;
  uint64_t longest = 0;
  uint64_t sum = 0;
  for (uint32_t column = 0; column < group.size; ++column) {
    longest = std::max(longest, roster_.bucket(group, column).data_bytes());
    sum += roster_.bucket(group, column).data_bytes();
  }
  // Record groups with gaps take more parity, and records may have come or gone since the report.
  return std::clamp(roster_.parity_bytes(group),
                    scheme == SchemeKind::kLhs ? sum / group.size : longest, sum);
}

uint64_t Placement::missing(const pb::View& view, const pb::Seat& seat) const {
  const pb::MemberReport* report = roster_.member(id_of(view.group()), seat);
  if (report != nullptr && report->whole() && report->joined_epoch() >= view.epoch()) return 0;
  const uint64_t size = size_of(view, seat.position());
  return size - std::min(size, report == nullptr ? 0 : report->stored_bytes());
}

Placement::DiskId Placement::disk_of(uint32_t node) const {
  const pb::NodeInfo* info = map_.node(NodeId{node});
  return {info == nullptr ? "" : info->host(), roster_.node(node).report.device()};
}

bool Placement::has_room(uint32_t node, uint64_t bytes) const {
  const pb::Report& report = roster_.node(node).report;
  const auto reserved = reserved_.empty() ? reserved_.end() : reserved_.find(disk_of(node));
  return report.free() >= bytes + headroom_of(report.capacity()) +
                              (reserved == reserved_.end() ? 0 : reserved->second);
}

void Placement::count(const pb::View& view, uint32_t position, uint32_t node, int64_t sign) {
  Load& load = loads_[node];
  (position < view.group().size() ? load.data : load.parity) += sign;
  load.bytes += sign * static_cast<int64_t>(size_of(view, position));
}

void Placement::count(const pb::View& view, int64_t sign) {
  for (const pb::Seat& seat : view.seats()) {
    const bool passes = view.has_heir() && view.heir().position() == seat.position();
    count(view, seat.position(), passes ? view.heir().node() : seat.node(), sign);
    if (seat.role() == pb::LEARNER)
      reserve(seat.node(), sign * static_cast<int64_t>(missing(view, seat)));
  }
  if (view.has_heir())
    reserve(view.heir().node(), sign * static_cast<int64_t>(missing(view, view.heir())));
}

void Placement::replace(const pb::View& view) {
  if (const pb::View* known = map_.view(id_of(view.group()))) count(*known, -1);
  count(view, 1);
  const pb::View* saved = map_.view(id_of(view.group()));
  for (const pb::Seat* seat : members_of(view)) {
    if (saved == nullptr || seat_of(*saved, NodeId{seat->node()}) == nullptr)
      lanes_.claim(view.group(), seat->position(), seat->node());
  }
}

Placement::Domains Placement::taken(const pb::View& view, uint32_t position) const {
  Domains domains;
  for (const pb::Seat* seat : members_of(view)) {
    const pb::NodeInfo* info = map_.node(NodeId{seat->node()});
    if (seat->position() != position && info != nullptr) domains.emplace_back(info->domain());
  }
  return domains;
}

bool Placement::fits(const pb::View& view, uint32_t position, const Domains& taken,
                     const pb::NodeInfo& info, uint64_t bytes) const {
  const Roster::Entry& entry = roster_.node(info.id());
  // A member that is about to leave must keep what it has until it has left.
  const pb::View* saved = map_.view(id_of(view.group()));
  if (saved != nullptr && seat_of(*saved, NodeId{info.id()}) != nullptr) return false;
  return entry.up && !entry.report.stopping() && !info.draining() &&
         (bytes == 0 || has_room(info.id(), bytes)) &&
         std::ranges::count(taken, info.domain()) == 0 &&
         seat_of(view, NodeId{info.id()}) == nullptr && lanes_.allows(view.group(), position, info);
}

bool Placement::fits(const pb::View& view, uint32_t position, uint32_t node, uint64_t bytes) const {
  const pb::NodeInfo* info = map_.node(NodeId{node});
  return info != nullptr && fits(view, position, taken(view, position), *info, bytes);
}

std::optional<uint32_t> Placement::spare(const pb::View& view, uint32_t position,
                                         uint64_t bytes) const {
  const Domains domains = taken(view, position);
  std::optional<uint32_t> best;
  std::tuple<double, int64_t, int64_t> least;
  for (const auto& [node, load] : loads_) {
    const std::tuple rank(load.share(1), position < view.group().size() ? load.data : load.parity,
                          load.bytes);
    if (best && rank >= least) continue;
    const pb::NodeInfo* info = map_.node(NodeId{node});
    if (info == nullptr || !fits(view, position, domains, *info, bytes)) continue;
    best = node;
    least = rank;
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
  count(view, position, node, 1);
  reserve(node, static_cast<int64_t>(missing(view, seat)));
  lanes_.claim(view.group(), position, node);
}

void Placement::name_heir(pb::View& view, uint32_t position, uint32_t node) {
  pb::Seat& heir = *view.mutable_heir();
  heir.set_position(position);
  heir.set_node(node);
  heir.set_role(pb::LEARNER);
  count(view, position, view.seats(static_cast<int>(position)).node(), -1);
  count(view, position, node, 1);
  reserve(node, static_cast<int64_t>(missing(view, heir)));
  lanes_.claim(view.group(), position, node);
}

Result<pb::View> Placement::new_group(GroupId group, uint32_t parity, uint64_t bytes) {
  pb::View view;
  *view.mutable_group() = to_message(group);
  // It must not count as older than the view that dissolved the group.
  if (const auto past = map_.views().find(group); past != map_.views().end()) {
    view.set_epoch(past->second.epoch());
    *view.mutable_rollbacks() = past->second.rollbacks();
  }
  std::vector<std::pair<int64_t, uint32_t>> chosen;
  for (uint32_t position = 0; position < group.size + parity; ++position) {
    const auto node = spare(view, position, bytes);
    if (!node) break;
    pb::Seat& seat = *view.add_seats();
    seat.set_position(position);
    seat.set_node(*node);
    seat.set_blank(true);
    const Load& load = loads_[*node];
    chosen.emplace_back(load.data * parity - load.parity * group.size, *node);
  }
  const bool in_lanes = Lanes::of(map_.settings(), view.group(), 0).has_value();
  const uint32_t least = least_parity(map_.settings(), group.file);
  if (in_lanes && chosen.size() < group.size + least)
    return invalid("no node of one column is up; start it, or add a node");
  TRY(check_enough_domains(group.size, least, chosen.size()));
  // The nodes with the most data for their parity get the parity buckets.
  if (!in_lanes) std::ranges::sort(chosen);
  for (uint32_t position = 0; position < chosen.size(); ++position)
    seat(view, position, chosen[position].second);
  return view;
}

}  // namespace lhrs

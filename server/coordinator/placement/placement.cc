#include "server/coordinator/placement/placement.h"

#include "common/addressing/headroom.h"
#include "common/addressing/settings.h"

namespace lhrs {

Placement::Placement(const GroupHealth& health, const SchemeRules& scheme)
    : map_(health.map), reports_(health.reports), rules_(scheme.placement(health)) {
  for (const pb::NodeInfo& info : map_.node_list().nodes())
    loads_[id_of(info)].capacity =
        std::max<double>(reports_.node(id_of(info)).report.capacity(), 1);
  for (const auto& [group, view] : map_.views()) count(view, 1);
  for (const auto& [group, history] : health.histories) {
    if (history.changing_to) replace(*history.changing_to);
  }
}

uint64_t Placement::size_of(const pb::View& view, Position position) const {
  return rules_->size_of(reports_, id_of(view.group()), position);
}

uint64_t Placement::missing(const pb::View& view, const pb::Seat& seat) const {
  const pb::MemberReport* report = reports_.member(id_of(view.group()), seat);
  if (report != nullptr && report->whole() && report->joined_epoch() >= view.epoch()) return 0;
  const uint64_t size = size_of(view, position_of(seat));
  return size - std::min(size, report == nullptr ? 0 : report->stored_bytes());
}

Placement::DiskId Placement::disk_of(NodeId node) const {
  const pb::NodeInfo* info = map_.node(node);
  return {info == nullptr ? "" : info->host(), reports_.node(node).report.device()};
}

bool Placement::has_room(NodeId node, uint64_t bytes) const {
  const pb::Report& report = reports_.node(node).report;
  const auto reserved = reserved_.empty() ? reserved_.end() : reserved_.find(disk_of(node));
  return report.free() >= bytes + headroom_of(report.capacity()) +
                              (reserved == reserved_.end() ? 0 : reserved->second);
}

void Placement::count(const pb::View& view, Position position, NodeId node, int64_t sign) {
  Load& load = loads_[node];
  (is_data(position, view.group().size()) ? load.data : load.parity) += sign;
  load.of_file.at(view.group().file()) += sign;
  load.bytes += sign * static_cast<int64_t>(size_of(view, position));
}

void Placement::count(const pb::View& view, int64_t sign) {
  for (const pb::Seat& seat : view.seats()) {
    const bool passes = has_successor_at(view, position_of(seat));
    count(view, position_of(seat), passes ? node_of(view.successor()) : node_of(seat), sign);
    if (seat.role() == pb::LEARNER)
      reserve(node_of(seat), sign * static_cast<int64_t>(missing(view, seat)));
  }
  if (view.has_successor())
    reserve(node_of(view.successor()),
            sign * static_cast<int64_t>(missing(view, view.successor())));
}

void Placement::replace(const pb::View& view) {
  if (const pb::View* known = map_.view(id_of(view.group()))) count(*known, -1);
  count(view, 1);
  const pb::View* saved = map_.view(id_of(view.group()));
  for (const pb::Seat* seat : members_of(view)) {
    if (saved == nullptr || seat_of(*saved, node_of(*seat)) == nullptr)
      rules_->claim(id_of(view.group()), position_of(*seat), node_of(*seat));
  }
}

Placement::Domains Placement::taken(const pb::View& view, Position position) const {
  Domains domains;
  for (const pb::Seat* seat : members_of(view)) {
    const pb::NodeInfo* info = map_.node(node_of(*seat));
    if (position_of(*seat) != position && info != nullptr) domains.emplace_back(info->domain());
  }
  return domains;
}

bool Placement::fits(const pb::View& view, Position position, const Domains& taken,
                     const pb::NodeInfo& info, uint64_t bytes) const {
  const NodeReports::Entry& entry = reports_.node(id_of(info));
  // A member that is about to leave must keep what it has until it has left.
  const pb::View* saved = map_.view(id_of(view.group()));
  if (saved != nullptr && seat_of(*saved, id_of(info)) != nullptr) return false;
  // A node that lags is better than none, but not than one that serves, or that lags too.
  if (entry.lag.lags() && std::cmp_less(raw(position), view.seats_size())) {
    const pb::Seat& seat = seat_at(view, position);
    const NodeReports::Entry& holder = reports_.node(seat);
    if (holder.up && (seat.role() == pb::ACTIVE || holder.lag.lags())) return false;
  }
  return entry.up && !entry.report.stopping() && !info.draining() &&
         (bytes == 0 || has_room(id_of(info), bytes)) &&
         std::ranges::count(taken, info.domain()) == 0 && seat_of(view, id_of(info)) == nullptr &&
         rules_->allows(id_of(view.group()), position, info);
}

bool Placement::fits(const pb::View& view, Position position, NodeId node, uint64_t bytes) const {
  const pb::NodeInfo* info = map_.node(node);
  return info != nullptr && fits(view, position, taken(view, position), *info, bytes);
}

std::optional<NodeId> Placement::spare(const pb::View& view, Position position,
                                       uint64_t bytes) const {
  const Domains domains = taken(view, position);
  std::optional<NodeId> best;
  std::tuple<bool, double, double, int64_t, int64_t> least;
  for (const auto& [node, load] : loads_) {
    // Each file by itself first, since their buckets differ so much in size.
    const std::tuple rank(reports_.node(node).lag.lags(),
                          (load.of_file.at(view.group().file()) + 1) / load.capacity, load.share(1),
                          is_data(position, view.group().size()) ? load.data : load.parity,
                          load.bytes);
    if (best && rank >= least) continue;
    const pb::NodeInfo* info = map_.node(node);
    if (info == nullptr || !fits(view, position, domains, *info, bytes)) continue;
    best = node;
    least = rank;
  }
  return best;
}

void Placement::seat(pb::View& view, Position position, NodeId node) {
  pb::Seat& seat = std::cmp_less(raw(position), view.seats_size()) ? seat_at(&view, position)
                                                                   : *view.add_seats();
  seat.set_position(raw(position));
  seat.set_node(raw(node));
  seat.set_role(pb::LEARNER);
  count(view, position, node, 1);
  reserve(node, static_cast<int64_t>(missing(view, seat)));
  rules_->claim(id_of(view.group()), position, node);
}

void Placement::name_successor(pb::View& view, Position position, NodeId node) {
  pb::Seat& successor = *view.mutable_successor();
  successor.set_position(raw(position));
  successor.set_node(raw(node));
  successor.set_role(pb::LEARNER);
  count(view, position, node_of(seat_at(view, position)), -1);
  count(view, position, node, 1);
  reserve(node, static_cast<int64_t>(missing(view, successor)));
  rules_->claim(id_of(view.group()), position, node);
}

Result<pb::View> Placement::new_group(GroupId group, uint32_t parity, uint64_t bytes,
                                      const std::vector<NodeId>& preferred) {
  pb::View view;
  *view.mutable_group() = to_message(group);
  // It must not count as older than the view that dissolved the group.
  if (const auto past = map_.views().find(group); past != map_.views().end()) {
    view.set_epoch(past->second.epoch());
    *view.mutable_rollbacks() = past->second.rollbacks();
  }
  std::vector<std::pair<int64_t, NodeId>> chosen;
  while (chosen.size() < group.size + parity) {
    const auto position = static_cast<Position>(chosen.size());
    const bool as_preferred =
        chosen.size() < preferred.size() && fits(view, position, preferred[chosen.size()], bytes);
    const auto node = as_preferred ? preferred[chosen.size()] : spare(view, position, bytes);
    if (!node) break;
    pb::Seat& seat = *view.add_seats();
    seat.set_position(raw(position));
    seat.set_node(raw(*node));
    seat.set_blank(true);
    const Load& load = loads_[*node];
    chosen.emplace_back(load.data * parity - load.parity * group.size, *node);
  }
  const bool tied = rules_->ties_positions(group);
  const uint32_t least = least_parity(map_.settings(), group.file);
  if (tied && chosen.size() < group.size + least)
    return invalid("no node of one column is up; start it, or add a node");
  TRY(check_enough_domains(group.size, least, chosen.size()));
  // The nodes with the most data for their parity get the parity buckets.
  if (!tied && preferred.empty()) std::ranges::sort(chosen);
  for (uint32_t position = 0; position < chosen.size(); ++position)
    seat(view, Position{position}, chosen[position].second);
  return view;
}

}  // namespace lhrs

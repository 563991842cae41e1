#include "server/coordinator/lhg/lanes.h"

namespace lhrs {

Lanes::Lanes(const GroupHealth& health) : map_(health.map) {
  for (const pb::NodeInfo& info : map_.node_list().nodes()) {
    Domain& domain = domains_[info.domain()];
    if (info.draining()) continue;
    domain.usable |= health.reports.node(id_of(info)).up;
    domain.awaited |= !health.is_overdue(id_of(info));
  }
  for (const auto& [group, view] : map_.views()) {
    for (const pb::Seat* seat : members_of(view)) claim(group, position_of(*seat), node_of(*seat));
  }
  choose_domain_to_vacate();
}

std::optional<uint32_t> Lanes::lane_of(GroupId group, Position position) const {
  const uint32_t parity_lane = map_.settings().group_size();
  if (group.file == FileId::kParity) return parity_lane;
  if (group.file != FileId::kBlocks) return std::nullopt;
  return std::min(raw(position), parity_lane);
}

uint64_t Lanes::size_of(const NodeReports& reports, GroupId group, Position position) const {
  const bool is_witness = group.file == FileId::kBlocks && !is_data(position, group.size);
  return is_witness ? 0 : PlacementRules::size_of(reports, group, position);
}

std::optional<uint32_t> Lanes::Domain::lane() const {
  if (seats.empty()) return std::nullopt;
  return std::ranges::max_element(seats, {}, [](const auto& entry) { return entry.second; })->first;
}

Lanes::Census Lanes::census() const {
  Census census{std::vector<uint32_t>(map_.settings().group_size() + 1)};
  for (const auto& [name, domain] : domains_) {
    if (!domain.usable) continue;
    const auto lane = domain.lane();
    ++(lane ? census.usable.at(*lane) : census.free);
    ++census.total;
  }
  return census;
}

void Lanes::choose_domain_to_vacate() {
  const Census now = census();
  std::set<std::optional<uint32_t>> served;
  for (const auto& [name, domain] : domains_) {
    if (domain.awaited && domain.lane()) served.insert(domain.lane());
  }
  if (served.size() + now.free >= now.usable.size()) return;
  // The lightest stays the lightest while it is emptied.
  uint32_t fewest = UINT32_MAX;
  for (const auto& [name, domain] : domains_) {
    const auto lane = domain.lane();
    if (!domain.usable || !lane || now.usable[*lane] < 2 || domain.seats.at(*lane) >= fewest)
      continue;
    fewest = domain.seats.at(*lane);
    vacating_ = name;
  }
}

void Lanes::claim(GroupId group, Position position, NodeId node) {
  const auto lane = lane_of(group, position);
  const pb::NodeInfo* info = lane ? map_.node(node) : nullptr;
  if (lane && info != nullptr) ++domains_[info->domain()].seats[*lane];
}

bool Lanes::allows(GroupId group, Position position, const pb::NodeInfo& node) const {
  const auto lane = lane_of(group, position);
  if (!lane) return true;
  if (domains_.at(node.domain()).lane()) return !must_leave(group, position, node);
  // All lanes hold as much, so domains short of one more for each are better kept as spares.
  const Census now = census();
  return now.usable[*lane] == 0 || (now.usable[*lane] < now.total / now.usable.size() &&
                                    now.free > std::ranges::count(now.usable, 0));
}

bool Lanes::must_leave(GroupId group, Position position, const pb::NodeInfo& node) const {
  const auto lane = lane_of(group, position);
  if (!lane) return false;
  return node.domain() == vacating_ || domains_.at(node.domain()).lane() != lane;
}

}  // namespace lhrs

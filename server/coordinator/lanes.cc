#include "server/coordinator/lanes.h"

#include "common/addressing/settings.h"

namespace lhrs {

std::optional<uint32_t> Lanes::of(const pb::Settings& settings, const pb::Group& group,
                                  uint32_t position) {
  const FileId file = id_of(group).file;
  if (file == FileId::kParity) return settings.group_size();
  if (scheme_of(settings, file) != SchemeKind::kLhg) return std::nullopt;
  return std::min(position, settings.group_size());
}

Lanes::Lanes(const ClusterMap& map, const Roster& roster, const Overdue& is_overdue) : map_(map) {
  if (scheme_of(map.settings()) != SchemeKind::kLhg) return;
  for (const pb::NodeInfo& info : map.roll().nodes()) {
    Domain& domain = domains_[info.domain()];
    if (info.draining()) continue;
    domain.usable |= roster.node(info.id()).up;
    domain.awaited |= !is_overdue(info.id());
  }
  for (const auto& [group, view] : map.views()) {
    for (const pb::Seat* seat : members_of(view))
      claim(view.group(), seat->position(), seat->node());
  }
  choose_domain_to_vacate();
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

void Lanes::claim(const pb::Group& group, uint32_t position, uint32_t node) {
  const auto lane = of(map_.settings(), group, position);
  const pb::NodeInfo* info = lane ? map_.node(NodeId{node}) : nullptr;
  if (lane && info != nullptr) ++domains_[info->domain()].seats[*lane];
}

bool Lanes::allows(const pb::Group& group, uint32_t position, const pb::NodeInfo& node) const {
  const auto lane = of(map_.settings(), group, position);
  if (!lane) return true;
  if (domains_.at(node.domain()).lane()) return !must_leave(group, position, node);
  // All lanes hold as much, so domains short of one more for each are better kept as spares.
  const Census now = census();
  return now.usable[*lane] == 0 || (now.usable[*lane] < now.total / now.usable.size() &&
                                    now.free > std::ranges::count(now.usable, 0));
}

bool Lanes::must_leave(const pb::Group& group, uint32_t position, const pb::NodeInfo& node) const {
  const auto lane = of(map_.settings(), group, position);
  if (!lane) return false;
  return node.domain() == vacating_ || domains_.at(node.domain()).lane() != lane;
}

}  // namespace lhrs

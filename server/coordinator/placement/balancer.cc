#include "server/coordinator/placement/balancer.h"

#include <cmath>

namespace lhrs {

Balancer::Balancer(const ClusterMap& map, const NodeReports& reports, const Placement& placement,
                   std::set<GroupId> settled)
    : map_(map), placement_(placement), settled_(std::move(settled)) {
  total_.capacity = 0;
  for (const pb::NodeInfo& info : map.node_list().nodes()) {
    const NodeReports::Entry& entry = reports.node(id_of(info));
    if (info.draining() || !entry.up || entry.lag.lags()) continue;
    nodes_.push_back(id_of(info));
    const Placement::Load& load = placement.loads().at(id_of(info));
    total_.data += load.data;
    total_.parity += load.parity;
    total_.bytes += load.bytes;
    total_.capacity += load.capacity;
  }
}

std::optional<Balancer::Move> Balancer::next(const std::function<bool(NodeId node)>& may_receive) {
  std::vector<std::tuple<double, int64_t, NodeId>> donors;
  std::vector<std::tuple<double, int64_t, NodeId>> receivers;
  for (const NodeId node : nodes_) {
    const Placement::Load& load = placement_.loads().at(node);
    if (load.share() > total_.share()) donors.emplace_back(load.share(-1), load.bytes, node);
    if (load.share() < total_.share() && may_receive(node))
      receivers.emplace_back(load.share(1), load.bytes, node);
  }
  std::ranges::sort(donors, std::greater());
  std::ranges::sort(receivers);
  for (const auto& [gained, its_bytes, receiver] : receivers) {
    for (const auto& [left, bytes, donor] : donors) {
      if (left < gained) break;
      if (const auto move = best_between(donor, receiver)) {
        settled_.erase(move->group);
        return move;
      }
    }
  }
  return std::nullopt;
}

// A seat of a file that the donor has more of. Among those, the one that leaves both nodes nearest
// to the usual share of parity, and then of bytes.
std::optional<Balancer::Move> Balancer::best_between(NodeId donor, NodeId receiver) {
  if (seats_.empty()) {
    for (const GroupId group : settled_) {
      for (const pb::Seat& seat : map_.view(group)->seats())
        seats_.emplace(node_of(seat), std::pair(group, position_of(seat)));
    }
  }
  const Placement::Load& from = placement_.loads().at(donor);
  const Placement::Load& to = placement_.loads().at(receiver);
  const auto to_move = [&](int64_t Placement::Load::* measure) {
    const double per_seat = static_cast<double>(total_.*measure) / total_.seats();
    return (from.*measure - per_seat * (from.seats() - 1) -
            (to.*measure - per_seat * (to.seats() + 1))) /
           2;
  };
  const bool wants_parity = to_move(&Placement::Load::parity) > 0.5;
  std::optional<Move> best;
  std::tuple<bool, bool, double> least;
  for (auto [next, end] = seats_.equal_range(donor); next != end; ++next) {
    const auto [group, position] = next->second;
    const pb::View& view = *map_.view(group);
    const uint64_t size = placement_.size_of(view, position);
    const bool unbalances_file = (from.of_file.at(raw(group.file)) - 1) / from.capacity <
                                 to.of_file.at(raw(group.file)) / to.capacity;
    const std::tuple miss(unbalances_file, is_data(position, group.size) == wants_parity,
                          std::abs(size - to_move(&Placement::Load::bytes)));
    // With room to spare, so that evening out never fills a disk.
    if ((best && miss >= least) || !settled_.contains(group) ||
        !placement_.fits(view, position, receiver, 2 * size + 1))
      continue;
    best = {group, position, receiver};
    least = miss;
  }
  return best;
}

}  // namespace lhrs

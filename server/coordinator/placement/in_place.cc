#include "server/coordinator/placement/in_place.h"

namespace lhrs {

std::vector<NodeId> nodes_beside(const ClusterMap& map, const pb::View& parent) {
  const GroupId group = id_of(parent.group());
  struct Count {
    double seats = 0;
    double excess = 0;  // parity seats, beyond those that its seats would usually include
  };
  std::map<NodeId, Count> counts;
  const auto add = [&](const pb::View& view) {
    const double usual = 1 - static_cast<double>(view.group().size()) / view.seats_size();
    for (const pb::Seat& seat : view.seats()) {
      Count& count = counts[node_of(seat)];
      ++count.seats;
      count.excess += (is_data(position_of(seat), view.group().size()) ? 0 : 1) - usual;
    }
  };
  for (const auto& [other, view] : map.views()) {
    if (other.file == group.file && !view.seats().empty()) add(view);
  }
  add(parent);

  std::vector<NodeId> nodes;
  for (const pb::Seat& seat : parent.seats()) nodes.push_back(node_of(seat));
  const auto first_parity = nodes.begin() + group.size;
  for (auto parity = first_parity; parity != nodes.end(); ++parity) {
    const auto data = std::ranges::min_element(nodes.begin(), first_parity, {},
                                               [&](NodeId node) { return counts[node].excess; });
    Count& giver = counts[*parity];
    Count& taker = counts[*data];
    // A swap closes the gap by two.
    if (giver.excess - taker.excess < std::max(1.5, giver.seats / 2.5)) continue;
    --giver.excess;
    ++taker.excess;
    std::iter_swap(parity, data);
  }
  return nodes;
}

}  // namespace lhrs

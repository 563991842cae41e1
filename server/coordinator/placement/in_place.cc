#include "server/coordinator/placement/in_place.h"

namespace lhrs {

std::vector<NodeId> nodes_beside(const ClusterMap& map, const pb::View& parent) {
  const GroupId group = id_of(parent.group());
  struct Count {
    double seats = 0;
    double excess = 0;  // parity seats, beyond those that its seats would usually include
  };
  std::map<NodeId, Count> counts;
  // In seats of the new group's size, so that a split without a swap changes no count.
  const FileImage image = map.image(group.file);
  for (const auto& [other, view] : map.views()) {
    if (other.file != group.file || view.seats().empty() || !map.in_use(other)) continue;
    const double weight =
        image.level_of(BucketId{other.number * other.size}) > image.level() ? 1 : 2;
    const double usual = 1 - static_cast<double>(other.size) / view.seats_size();
    for (const pb::Seat& seat : view.seats()) {
      Count& count = counts[node_of(seat)];
      count.seats += weight;
      count.excess += weight * ((is_data(position_of(seat), other.size) ? 0 : 1) - usual);
    }
  }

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

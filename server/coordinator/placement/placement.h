#pragma once

#include "server/coordinator/scheme_rules.h"

namespace lhrs {

// Chooses nodes for seats: one seat of a group in a failure domain, on the nodes that are least
// loaded for their capacity. It counts each choice, so one object can place many seats.
class Placement {
 public:
  struct Load {
    int64_t data = 0;
    int64_t parity = 0;
    int64_t bytes = 0;
    double capacity = 1;
    std::array<int64_t, kFileCount> of_file{};  // seats

    int64_t seats() const { return data + parity; }
    double share(int64_t more = 0) const { return static_cast<double>(seats() + more) / capacity; }
  };

  // It counts the changes that are under way as done.
  Placement(const GroupHealth& health, const SchemeRules& scheme);

  const std::map<NodeId, Load>& loads() const { return loads_; }
  const PlacementRules& rules() const { return *rules_; }
  uint64_t size_of(const pb::View& view, Position position) const;
  // What the seat's node has yet to fetch.
  uint64_t missing(const pb::View& view, const pb::Seat& seat) const;
  // Beside what the learners on its disk have yet to fetch, and with room left for users.
  bool has_room(NodeId node, uint64_t bytes) const;
  void reserve(NodeId node, int64_t bytes) { reserved_[disk_of(node)] += bytes; }

  // The node is up, stays, has room for `bytes`, and shares no domain with another seat.
  bool fits(const pb::View& view, Position position, NodeId node, uint64_t bytes) const;
  std::optional<NodeId> spare(const pb::View& view, Position position, uint64_t bytes) const;
  void seat(pb::View& view, Position position, NodeId node);
  void name_successor(pb::View& view, Position position, NodeId node);
  // Blank seats, with as many of the parity buckets as there are domains for. Each position
  // goes to its `preferred` node, if that fits.
  Result<pb::View> new_group(GroupId group, uint32_t parity, uint64_t bytes = 0,
                             const std::vector<NodeId>& preferred = {});

 private:
  using Domains = std::vector<std::string_view>;
  using DiskId = std::pair<std::string, uint64_t>;  // a host and its device

  // Counts `view` in place of the one in the map. A seat counts for its successor.
  void replace(const pb::View& view);
  DiskId disk_of(NodeId node) const;
  void count(const pb::View& view, int64_t sign);
  void count(const pb::View& view, Position position, NodeId node, int64_t sign);
  Domains taken(const pb::View& view, Position position) const;
  bool fits(const pb::View& view, Position position, const Domains& taken, const pb::NodeInfo& info,
            uint64_t bytes) const;

  const ClusterMap& map_;
  const NodeReports& reports_;
  std::map<NodeId, Load> loads_;
  std::map<DiskId, int64_t> reserved_;
  std::unique_ptr<PlacementRules> rules_;
};

}  // namespace lhrs

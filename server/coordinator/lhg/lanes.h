#pragma once

#include "server/coordinator/scheme_rules.h"

namespace lhrs {

// Under lhg, a record stays in its column through every split, and may end up in any bucket of it.
// So each column has failure domains of its own, its lane, and the parity and the witnesses have
// one more. The members of a record group and its parity then never share a domain.
class Lanes final : public PlacementRules {
 public:
  explicit Lanes(const GroupHealth& health);

  uint64_t size_of(const NodeReports& reports, GroupId group, Position position) const override;
  // These do nothing, and refuse nothing, for a seat without a lane.
  bool ties_positions(GroupId group) const override { return lane_of(group, {}).has_value(); }
  void claim(GroupId group, Position position, NodeId node) override;
  bool allows(GroupId group, Position position, const pb::NodeInfo& node) const override;
  bool must_leave(GroupId group, Position position, const pb::NodeInfo& node) const override;

 private:
  struct Domain {
    std::map<uint32_t, uint32_t> seats;  // by lane
    bool usable = false;
    bool awaited = false;
    // That of most of its seats, should a node have changed its domain.
    std::optional<uint32_t> lane() const;
  };
  struct Census {
    std::vector<uint32_t> usable;  // by lane
    uint32_t free = 0;
    uint32_t total = 0;
  };
  std::optional<uint32_t> lane_of(GroupId group, Position position) const;
  Census census() const;
  void choose_domain_to_vacate();

  const ClusterMap& map_;
  std::map<std::string, Domain> domains_;
  // It is to be emptied for a lane that has lost its last domain.
  std::optional<std::string> vacating_;
};

}  // namespace lhrs

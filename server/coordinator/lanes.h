#pragma once

#include "server/coordinator/roster.h"

namespace lhrs {

// Under lhg, a record stays in its column through every split, and may end up in any bucket of it.
// So each column has failure domains of its own, its lane, and the parity and the witnesses have
// one more. The members of a record group and its parity then never share a domain.
class Lanes {
 public:
  // Says whether a node that is down is no longer waited for.
  using Overdue = std::function<bool(uint32_t node)>;

  static std::optional<uint32_t> of(const pb::Settings& settings, const pb::Group& group,
                                    uint32_t position);
  Lanes(const ClusterMap& map, const Roster& roster, const Overdue& is_overdue);

  // These do nothing, and refuse nothing, for a seat without a lane.
  void claim(const pb::Group& group, uint32_t position, uint32_t node);
  bool allows(const pb::Group& group, uint32_t position, const pb::NodeInfo& node) const;
  bool must_leave(const pb::Group& group, uint32_t position, const pb::NodeInfo& node) const;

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
  Census census() const;
  void choose_domain_to_vacate();

  const ClusterMap& map_;
  std::map<std::string, Domain> domains_;
  // It is to be emptied for a lane that has lost its last domain.
  std::optional<std::string> vacating_;
};

}  // namespace lhrs

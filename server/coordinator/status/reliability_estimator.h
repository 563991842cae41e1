#pragma once

#include "server/coordinator/group_manager.h"

namespace lhrs {

// Measures how fast buckets are rebuilt, estimates from that how long the volume keeps its data,
// and raises the level of parity to what --target-mttf needs.
class ReliabilityEstimator {
 public:
  ReliabilityEstimator(const TermContext& term, const GroupManager& groups,
                       const SchemeRules& scheme)
      : runtime_(term.runtime),
        cluster_(term.cluster),
        reports_(term.reports()),
        groups_(groups),
        scheme_(scheme) {}

  Task<> run();

  double years_to_loss(const pb::Settings& settings, uint32_t parity) const;
  // The least that reaches the target, within the settings; 0 if there is no target.
  uint32_t level_for_target(const pb::Settings& settings) const;

  // Of the rebuilds and moves that are under way.
  uint64_t done_bytes() const { return reports_.fetched_bytes() - fetched_before_; }
  uint64_t bytes_per_second() const { return bytes_per_second_; }

 private:
  Runtime& runtime_;
  ClusterState& cluster_;
  const NodeReports& reports_;
  const GroupManager& groups_;
  const SchemeRules& scheme_;
  uint64_t fetched_before_ = 0;
  uint64_t bytes_per_second_ = 0;
};

}  // namespace lhrs

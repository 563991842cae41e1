#pragma once

#include "server/coordinator/steward.h"

namespace lhrs {

// Measures how fast buckets are rebuilt, estimates from that how long the volume keeps its data,
// and raises the level of parity to what --target-mttf needs.
class Forecast {
 public:
  Forecast(Runtime& runtime, Ledger& ledger, const Roster& roster, const Steward& steward)
      : runtime_(runtime), ledger_(ledger), roster_(roster), steward_(steward) {}

  Task<> run();

  double years_to_loss(const pb::Settings& settings, uint32_t parity) const;
  // The least that reaches the target, within the settings; 0 if there is no target.
  uint32_t level_for_target(const pb::Settings& settings) const;

  // Of the rebuilds and moves that are under way.
  uint64_t done_bytes() const { return roster_.fetched_bytes() - fetched_before_; }
  uint64_t bytes_per_second() const { return bytes_per_second_; }

 private:
  Runtime& runtime_;
  Ledger& ledger_;
  const Roster& roster_;
  const Steward& steward_;
  uint64_t fetched_before_ = 0;
  uint64_t bytes_per_second_ = 0;
};

}  // namespace lhrs

#pragma once

#include "common/runtime/simulated/world.h"

namespace lhrs::sim {

// While it lives, log lines start with the seconds of simulated time since its start.
class TraceClock {
 public:
  explicit TraceClock(const World& world);
  ~TraceClock();
  TraceClock(const TraceClock&) = delete;
  TraceClock& operator=(const TraceClock&) = delete;
};

}  // namespace lhrs::sim

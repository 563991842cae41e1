#pragma once

#include <optional>

#include "common/base/units.h"

namespace lhrs {

// Whether a node has stayed so much slower than its peers that groups had better go without it.
class Lag {
 public:
  enum class Pace : uint8_t { kUsual, kUnclear, kFarSlower };

  // Below this a node is never far slower, so hard disks may serve beside SSDs.
  static constexpr Duration kLeastTime = 100ms;
  static Pace pace_of(Duration own, Duration usual);

  // It must be far slower for `patience` to lag. It must then be as usual for as long to recover,
  // and for twice as long after each relapse.
  void note(Pace pace, Time now, Duration patience);
  bool lags() const { return lags_; }
  Time since() const { return changed_at_; }

 private:
  bool lags_ = false;
  Time changed_at_;
  std::optional<Time> contrary_since_;
  std::optional<uint32_t> relapses_;  // nothing before its first lag
};

}  // namespace lhrs

#include "server/coordinator/membership/lag.h"

#include <algorithm>

namespace lhrs {
namespace {

constexpr int kTimesFarSlower = 5;
constexpr uint32_t kMostDoublings = 6;
constexpr Duration kForgivenAfter = 1h;

}  // namespace

Lag::Pace Lag::pace_of(Duration own, Duration usual) {
  const Duration limit = std::max(kLeastTime, kTimesFarSlower * usual);
  if (own > limit) return Pace::kFarSlower;
  return own > limit / 2 ? Pace::kUnclear : Pace::kUsual;
}

void Lag::note(Pace pace, Time now, Duration patience) {
  if (pace != (lags_ ? Pace::kUsual : Pace::kFarSlower)) {
    contrary_since_.reset();
    return;
  }
  if (!contrary_since_) contrary_since_ = now;
  if (now - *contrary_since_ < patience * (lags_ ? 1 << relapses_.value_or(0) : 1)) return;
  lags_ = !lags_;
  if (lags_)
    relapses_ = relapses_ && now < changed_at_ + kForgivenAfter
                    ? std::min(*relapses_ + 1, kMostDoublings)
                    : 0;
  changed_at_ = now;
  contrary_since_.reset();
}

}  // namespace lhrs

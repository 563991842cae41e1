#include "common/runtime/concurrency.h"

namespace lhrs {

void Lock::Guard::release() {
  if (lock_ == nullptr) return;
  lock_->claims_.erase(claim_);
  std::exchange(lock_, nullptr)->grant();
}

Task<Lock::Guard> Lock::acquire(bool exclusive) {
  Signal granted(runtime_);
  const auto claim = claims_.insert(claims_.end(), {exclusive, false, &granted});
  Guard guard(*this, claim);
  grant();
  while (!claim->granted) co_await granted.wait();
  co_return guard;
}

void Lock::grant() {
  for (Claim& claim : claims_) {
    if (claim.exclusive && &claim != &claims_.front()) return;
    if (!std::exchange(claim.granted, true)) claim.waiter->notify();
    if (claim.exclusive) return;
  }
}

Waiter Backoff::pause() {
  const Duration half = next_ / 2;
  next_ = std::min(next_ * 2, longest_);
  return runtime_.sleep(half + Duration(runtime_.random() % (half.count() + 1)));
}

}  // namespace lhrs

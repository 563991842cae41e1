#include "server/group/throttle.h"

namespace lhrs {

void Throttle::note_use(uint64_t bytes) {
  // More than idle mounts send.
  constexpr uint64_t kUsesOfABusyWindow = 16;
  constexpr uint64_t kBytesPerUse = 64 * kKiB;
  const Time now = runtime_.now();
  if (now >= window_start_ + kWindow) {
    window_start_ = now;
    uses_ = 0;
  }
  uses_ += 1 + bytes / kBytesPerUse;
  if (uses_ >= kUsesOfABusyWindow) busy_until_ = std::max(busy_until_, now + kWindow);
}

// However few there are: they become few because the disk is kept busy.
void Throttle::note_sync() { busy_until_ = runtime_.now() + 2 * kWindow; }

Task<Status> Throttle::run(Task<Result<uint64_t>> slice, Yield yield) {
  const bool urgent = yield == Yield::kLittle;
  const int rest_per_work = urgent ? 2 : yield == Yield::kFar ? 20 : 5;
  const auto must_yield = [&] {
    return yield != Yield::kNever &&
           (busy() || runtime_.now() < peer_busy_until_ || (!urgent && !urgent_lock_.idle()));
  };
  Lock& lock = urgent ? urgent_lock_ : lock_;
  Lock::Guard guard = co_await (must_yield() ? lock.exclusive() : lock.shared());
  const Time start = runtime_.now();
  CO_LET(const uint64_t bytes, co_await slice);
  const Duration work = runtime_.now() - start;
  if (must_yield()) co_await runtime_.sleep(std::min(rest_per_work * work, kWindow));
  guard.release();
  const uint64_t rate = map_.settings().background_rate();
  if (rate == 0) co_return Ok{};
  paid_until_ = std::max(paid_until_, start) + Duration(bytes * Duration(1s).count() / rate);
  // In steps, so that lifting a low limit takes effect.
  for (const Time until = paid_until_; runtime_.now() < until;) {
    co_await runtime_.sleep(std::min(until - runtime_.now(), kWindow));
    if (map_.settings().background_rate() != rate) {
      paid_until_ = {};
      break;
    }
  }
  co_return Ok{};
}

}  // namespace lhrs

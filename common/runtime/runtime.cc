#include "common/runtime/runtime.h"

namespace lhrs {

void Waiter::await_suspend(std::coroutine_handle<> handle) {
  handle_ = handle;
  if (queue_ != nullptr) queue_->push_back(*this);
  if (deadline_ != kNever) timer_ = runtime_.timers_.emplace(deadline_, this);
}

void Waiter::disarm() {
  if (timer_) runtime_.timers_.erase(*timer_);
  timer_.reset();
}

Time Runtime::run_due() {
  const Time time = now();
  while (!timers_.empty() && timers_.begin()->first <= time) {
    Waiter& waiter = *timers_.begin()->second;
    waiter.disarm();
    waiter.unlink();
    ready_.push_back(waiter);
  }
  while (!ready_.empty()) {
    Waiter& waiter = ready_.front();
    ready_.pop_front();
    waiter.handle_.resume();
  }
  return timers_.empty() ? kNever : timers_.begin()->first;
}

}  // namespace lhrs

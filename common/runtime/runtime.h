#pragma once

#include <map>

#include "common/base/units.h"
#include "common/runtime/limits.h"
#include "common/runtime/meters.h"
#include "common/runtime/network.h"
#include "common/runtime/task.h"

namespace lhrs {

inline constexpr Time kNever = Time::max();

class Runtime;

// A suspended coroutine, woken by a signal or a deadline.
class [[nodiscard]] Waiter : public detail::Link {
 public:
  Waiter(Runtime& runtime, detail::List<Waiter>* queue, Time deadline)
      : runtime_(runtime), queue_(queue), deadline_(deadline) {}
  Waiter(const Waiter&) = delete;
  Waiter& operator=(const Waiter&) = delete;
  ~Waiter() { disarm(); }

  bool await_ready() const { return false; }
  void await_suspend(std::coroutine_handle<> handle);
  void await_resume() { disarm(); }

 private:
  friend class Runtime;
  void disarm();

  Runtime& runtime_;
  detail::List<Waiter>* queue_;
  Time deadline_;
  std::coroutine_handle<> handle_;
  std::optional<std::multimap<Time, Waiter*>::iterator> timer_;
};

// One process's clock, randomness, network and scheduler. Everything runs on one thread.
class Runtime {
 public:
  virtual ~Runtime() = default;

  virtual Time now() const = 0;
  // Nanoseconds since 1970. For file times and reports; no protocol trusts it.
  virtual int64_t wall_time() const = 0;
  virtual uint64_t random() = 0;
  virtual Network& network() = 0;
  Meters& meters() { return meters_; }
  const Limits& limits() const { return limits_; }

  Waiter sleep(Duration duration) { return {*this, nullptr, now() + duration}; }
  // Lets the network be served in the middle of long work.
  Waiter yield() { return sleep(0s); }

 protected:
  explicit Runtime(const Limits& limits = {}) : limits_(limits) {}
  // Resumes all that is due, and returns when it must be called again.
  Time run_due();

 private:
  friend class Waiter;
  friend class Signal;
  detail::List<Waiter> ready_;
  std::multimap<Time, Waiter*> timers_;
  Meters meters_;
  Limits limits_;
};

// A condition variable: a waiter checks its condition again when it wakes.
class Signal {
 public:
  explicit Signal(Runtime& runtime) : runtime_(runtime) {}
  Waiter wait(Time deadline = kNever) { return {runtime_, &waiters_, deadline}; }
  void notify() { runtime_.ready_.splice(runtime_.ready_.end(), waiters_); }

  // False if the deadline came first.
  template <class Condition>
  Task<bool> until(Condition holds, Time deadline = kNever) {
    while (!holds()) {
      if (deadline != kNever && runtime_.now() >= deadline) co_return false;
      co_await wait(deadline);
    }
    co_return true;
  }

 private:
  Runtime& runtime_;
  detail::List<Waiter> waiters_;
};

}  // namespace lhrs

#pragma once

#include <list>
#include <vector>

#include "common/base/result.h"
#include "common/runtime/runtime.h"

namespace lhrs {

// Runs the tasks, at most `width` at once, and returns their results in order.
template <class T>
Task<std::vector<T>> all(Runtime& runtime, std::vector<Task<T>> tasks, size_t width = SIZE_MAX) {
  std::vector<std::optional<T>> slots(tasks.size());
  size_t next = 0;
  Signal finished(runtime);
  const auto work = [&]() -> Task<> {
    while (next < tasks.size()) {
      const size_t index = next++;
      slots[index].emplace(co_await tasks[index]);
    }
    finished.notify();
  };
  Scope workers;
  for (size_t started = 0; started < width && next < tasks.size(); ++started) workers.spawn(work());
  while (!workers.empty()) co_await finished.wait();
  std::vector<T> results;
  results.reserve(slots.size());
  for (auto& slot : slots) {
    if (slot) results.push_back(std::move(*slot));
  }
  co_return results;
}

// Runs all the tasks to their end, and returns the first error.
template <class T>
Task<Status> all_ok(Runtime& runtime, std::vector<Task<Result<T>>> tasks, size_t width = SIZE_MAX) {
  for (const auto& result : co_await all(runtime, std::move(tasks), width)) {
    if (!result) co_return result.error();
  }
  co_return Ok{};
}

// Runs the tasks until one ends, and cancels the others.
template <class T>
Task<T> first_of(Runtime& runtime, std::vector<Task<T>> tasks) {
  std::optional<T> result;
  Signal finished(runtime);
  const auto work = [&](Task<T> task) -> Task<> {
    T value = co_await task;
    if (!result) result.emplace(std::move(value));
    finished.notify();
  };
  Scope workers;
  for (Task<T>& task : tasks) workers.spawn(work(std::move(task)));
  while (!result) co_await finished.wait();
  co_return std::move(*result);
}

// A readers-writer lock for coroutines, granted in order of arrival.
class Lock {
  struct Claim {
    bool exclusive;
    bool granted;
    Signal* waiter;
  };

 public:
  class [[nodiscard]] Guard {
   public:
    Guard(Lock& lock, std::list<Claim>::iterator claim) : lock_(&lock), claim_(claim) {}
    Guard(Guard&& other) noexcept
        : lock_(std::exchange(other.lock_, nullptr)), claim_(other.claim_) {}
    Guard& operator=(Guard&&) = delete;
    ~Guard() { release(); }
    void release();

   private:
    Lock* lock_;
    std::list<Claim>::iterator claim_;
  };

  explicit Lock(Runtime& runtime) : runtime_(runtime) {}
  Task<Guard> exclusive() { return acquire(true); }
  Task<Guard> shared() { return acquire(false); }
  bool idle() const { return claims_.empty(); }
  bool held_exclusively() const { return !idle() && claims_.front().exclusive; }

 private:
  Task<Guard> acquire(bool exclusive);
  void grant();

  Runtime& runtime_;
  std::list<Claim> claims_;
};

// Pauses between attempts: doubling, with jitter so that rivals part.
class Backoff {
 public:
  Backoff(Runtime& runtime, Duration first, Duration longest)
      : runtime_(runtime), next_(first), longest_(longest) {}
  Waiter pause();

 private:
  Runtime& runtime_;
  Duration next_;
  Duration longest_;
};

}  // namespace lhrs

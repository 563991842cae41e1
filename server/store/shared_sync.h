#pragma once

#include <functional>

#include "common/runtime/runtime.h"

namespace lhrs {

// Shares one sync among all who wait for one, and runs one at a time.
class SharedSync {
 public:
  SharedSync(Runtime& runtime, std::function<Task<>()> sync)
      : runtime_(runtime), sync_(std::move(sync)), finished_(runtime) {}

  // There is something new to sync.
  void note_write() { needed_ = started_ + 1; }

  // Returns once all writes that were noted before the call are on disk.
  Task<> operator()() {
    const uint64_t round = needed_;
    wanted_ = round;
    if (done_ < round && worker_.empty()) worker_.spawn(work());
    while (done_ < round) co_await finished_.wait();
  }
  // When the sync that is running began.
  Time busy_since() const { return busy_since_; }
  // Of those that have ended.
  uint64_t count() const { return done_; }
  Duration total_time() const { return total_time_; }

 private:
  Task<> work() {
    while (started_ < wanted_) {
      ++started_;
      busy_since_ = runtime_.now();
      co_await sync_();
      total_time_ += runtime_.now() - std::exchange(busy_since_, kNever);
      done_ = started_;
      finished_.notify();
    }
  }

  Runtime& runtime_;
  std::function<Task<>()> sync_;
  Signal finished_;
  Time busy_since_ = kNever;
  Duration total_time_{};
  uint64_t needed_ = 0;
  uint64_t wanted_ = 0;
  uint64_t started_ = 0;
  uint64_t done_ = 0;
  Scope worker_;
};

}  // namespace lhrs

#pragma once

#include "common/runtime/disk.h"
#include "common/runtime/runtime.h"

namespace lhrs {

// Shares one sync of the tables among all who wait for one.
class TableSync {
 public:
  TableSync(Runtime& runtime, Disk& disk) : disk_(disk), finished_(runtime) {}

  // Returns once all that was written before the call is on disk.
  Task<> operator()() {
    const uint64_t round = wanted_ = started_ + 1;
    if (worker_.empty()) worker_.spawn(work());
    while (done_ < round) co_await finished_.wait();
  }

 private:
  Task<> work() {
    while (started_ < wanted_) {
      ++started_;
      co_await disk_.sync_tables();
      done_ = started_;
      finished_.notify();
    }
  }

  Disk& disk_;
  Signal finished_;
  uint64_t wanted_ = 0;
  uint64_t started_ = 0;
  uint64_t done_ = 0;
  Scope worker_;
};

}  // namespace lhrs

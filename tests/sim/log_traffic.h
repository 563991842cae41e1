#pragma once

#include "tests/sim/cluster.h"

namespace lhrs::sim {

// Without locks, one mount appends to a file, and another rewrites it with a head and a hole. No
// append may land in either.
class LogTraffic {
 public:
  LogTraffic(World& world, InodeId file) : world_(world), file_(file) {}

  Task<Status> step(size_t index, User& user);
  // A crash or a power cut leaves changes half made.
  void on_upset() {
    ++upsets_;
    head_.clear();
  }

 private:
  Task<Status> append(User& user);
  Task<Status> rewrite(Vfs& vfs);
  Task<Status> check_head(Vfs& vfs);

  World& world_;
  InodeId file_;
  std::string head_;  // what the file starts with, if that is known
  uint64_t rewrites_ = 0;
  uint64_t upsets_ = 0;
};

}  // namespace lhrs::sim

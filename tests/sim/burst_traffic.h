#pragma once

#include <deque>

#include "tests/sim/cluster.h"

namespace lhrs::sim {

// A mount works alone in a new directory, with or without writeback: it makes small files, renames
// each, and removes an earlier one. Other mounts look in now and then.
class BurstTraffic {
 public:
  BurstTraffic(World& world, InodeId top) : world_(world), top_(top) {}

  Task<Status> write(Vfs& vfs);
  // Must find the last file that was closed.
  Task<Status> look(Vfs& vfs);
  void on_black_out();
  // What is left of each burst must be a prefix of its calls, with all that was promised.
  Task<Status> verify(Vfs& vfs);

 private:
  using Tree = std::map<std::string, std::string>;  // the content by name
  struct Burst {
    std::string name;
    InodeId directory{};
    std::vector<Tree> states{{}};  // after each call that was begun
    size_t returned = 0;
    size_t promised = 0;
    bool is_prefix = true;  // no call has failed or been dropped, and no power cut has come
    uint64_t lapses = 0;
  };

  Task<Status> write_file(Vfs& vfs, Burst& burst, int number);

  World& world_;
  InodeId top_;
  std::deque<Burst> bursts_;
  uint64_t black_outs_ = 0;
};

}  // namespace lhrs::sim

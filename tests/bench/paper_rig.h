#pragma once

#include "common/client/client.h"

namespace lhrs::bench {

// One group of four data buckets, with a node for each bucket.
class Rig {
 public:
  virtual ~Rig() = default;

  virtual Client& client() = 0;
  // Throws if the task fails.
  virtual void run(Task<Status> task) = 0;
  // Kills the node and deletes its folder.
  virtual void lose(uint32_t node) = 0;
  virtual void start(uint32_t node) = 0;
  // Seconds on real processes, and messages in the simulator.
  virtual double spent() = 0;
};

std::unique_ptr<Rig> make_real_rig(const pb::Settings& settings);
std::unique_ptr<Rig> make_simulated_rig(const pb::Settings& settings);

}  // namespace lhrs::bench

#pragma once

#include "tests/sim/workload.h"

namespace lhrs::sim {

// Faults come in episodes, after each of which the volume must heal. A storm has any number of
// those that destroy nothing. The others start from a healthy volume and may destroy, but only on
// as many nodes as it tolerates.
class Nemesis {
 public:
  Nemesis(Cluster& cluster, Workload& workload);
  Status run_episode();

 private:
  static void note(std::string_view what, uint64_t number = 0);
  void idle(Duration duration);
  // Often so short that faults meet each other's recovery.
  void interlude() { idle(world_.up_to(world_.one_in(2) ? 20ms : 2s)); }
  uint32_t any_node() { return 1 + world_.below(cluster_.machines() - 1); }
  std::string any_host();
  Duration pause_time(Duration longest = 6s);
  std::vector<uint32_t> victims();

  Status reshape();
  Status ask_for_a_change();
  Status strike();
  void isolate(uint32_t machine);
  void harmless_fault(uint32_t machine);
  void storm();
  Status casualties();
  void black_out(bool calm);
  void black_out_with_losses();
  Status crash_of_all();
  Status hanging_disks();
  Status small_replacement_disk();
  void lose_coordinator();

  World& world_;
  Cluster& cluster_;
  Workload& workload_;
  Time quiet_at_;
  bool reshapes_;
  bool has_drained_ = false;
  uint32_t tolerated_ = 0;
};

}  // namespace lhrs::sim

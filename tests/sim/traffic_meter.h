#pragma once

#include "common/client/client.h"
#include "tests/sim/cluster.h"

namespace lhrs::sim {

// Counts the messages of a simulated cluster for as long as it lives. Pings are not messages.
class TrafficMeter {
 public:
  explicit TrafficMeter(World& world) : world_(world) {
    world.on_frame = [this](const std::string& from, const std::string& to, const Parts& frame) {
      if (total_size(frame) == 0) return;
      if (from == Cluster::host(0) || to == Cluster::host(0)) {
        ++coordinator_messages;
        coordinator_bytes += total_size(frame);
      } else {
        ++messages;
        bytes += total_size(frame);
        if (from.starts_with('m') && to.starts_with('m')) peers[from].insert(to);
      }
    };
  }
  TrafficMeter(const TrafficMeter&) = delete;
  TrafficMeter& operator=(const TrafficMeter&) = delete;
  ~TrafficMeter() { world_.on_frame = nullptr; }

  uint64_t messages = 0;  // among clients and nodes
  uint64_t bytes = 0;
  uint64_t coordinator_messages = 0;
  uint64_t coordinator_bytes = 0;
  std::map<std::string, std::set<std::string>> peers;  // of each node

 private:
  World& world_;
};

}  // namespace lhrs::sim

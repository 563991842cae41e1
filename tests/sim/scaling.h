#pragma once

#include "tests/sim/traffic_meter.h"

namespace lhrs::sim {

// One simulated volume that grows in stages, and is measured after each.
class GrowingVolume {
 public:
  struct Messages {
    double search = 0;
    double update = 0;
  };
  struct Figures {
    uint32_t buckets = 0;
    uint32_t intended_parity = 0;
    uint32_t least_parity = 0;
    Messages busy;  // one operation after another on a few buckets
    Messages lone;  // each on a bucket whose lease has run out, and with a sync of its own
    uint32_t most_forwards = 0;
    double adjustments = 0;           // of an image that starts with one group, until it is right
    double coordinator_messages = 0;  // a second, at rest
    double coordinator_bytes = 0;
    double peers = 0;  // nodes that a node has talked to in this stage
    size_t most_peers = 0;
  };

  GrowingVolume();

  // To about so many data buckets.
  Result<Figures> grow(uint32_t nodes, uint32_t buckets);

 private:
  Result<pb::VolumeStatus> await_rest();
  Result<Messages> count_messages(const TrafficMeter& meter, uint64_t keys, int rounds,
                                  Duration pause);
  Status follow_images(Figures& figures);

  World world_{1};
  Cluster cluster_;
  User user_{world_, "user"};
  uint64_t records_ = 0;
};

}  // namespace lhrs::sim

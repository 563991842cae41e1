#pragma once

#include "common/addressing/cluster_map.h"
#include "common/runtime/concurrency.h"

namespace lhrs {

// Lets a node's background work yield to its users, and keeps it under the volume's rate.
class Throttle {
 public:
  Throttle(Runtime& runtime, const ClusterMap& map)
      : runtime_(runtime), map_(map), lock_(runtime), urgent_lock_(runtime) {}

  // How much the work gives way.
  enum class Yield : uint8_t {
    kNever,
    kLittle,  // and all other work gives way to it
    kToUsers,
    kFar,  // for work by Δ-records, most of whose cost comes later and on other nodes
  };

  void note_use(uint64_t bytes);
  void note_sync();
  // A node that the work reads from is busy.
  void note_busy_peer() { peer_busy_until_ = runtime_.now() + kWindow; }
  // With this node's own users.
  bool busy() const { return runtime_.now() < busy_until_; }

  // Runs one slice, which returns the bytes that it has copied, and rests afterwards.
  Task<Status> run(Task<Result<uint64_t>> slice, Yield yield = Yield::kFar);

 private:
  static constexpr Duration kWindow = 200ms;

  Runtime& runtime_;
  const ClusterMap& map_;
  Lock lock_;
  Lock urgent_lock_;
  Time window_start_;
  uint64_t uses_ = 0;
  Time busy_until_;
  Time peer_busy_until_;
  Time paid_until_;
};

}  // namespace lhrs

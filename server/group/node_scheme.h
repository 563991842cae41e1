#pragma once

#include "common/runtime/task.h"
#include "server/store/shard.h"

namespace lhrs {

class Peers;

// What a node does for the volume's scheme, apart from the steps of its buckets. This class is
// LH*RS, where all parity lies within each group, so that there is nothing to do.
class NodeScheme {
 public:
  virtual ~NodeScheme() = default;

  // The poll's clock counts only if it is from this run of the node.
  virtual void on_poll(const pb::Poll& /*poll*/, bool /*clock_is_ours*/) {}
  // Its buckets call other groups, so the node's client needs the map.
  virtual bool calls_other_groups() const { return false; }
  // `polled_at` is when the node has last heard from a coordinator.
  virtual Status admit(const pb::Access& /*request*/, Time /*polled_at*/) const { return Ok{}; }

  // Parity outside the group needs the Δ-records that all members have on disk.
  virtual bool needs_stable_log(const Peers& /*peers*/) const { return false; }
  // Such parity may be behind.
  virtual bool lacks_outside_parity(const Peers& /*peers*/) const { return false; }
  // These give the task that replaces the group's own decoding or scrubbing, if there is one.
  virtual std::optional<Task<Result<std::vector<Held>>>> decode(
      Peers& /*peers*/, Position /*target*/, const std::vector<pb::Piece>& /*pieces*/) {
    return std::nullopt;
  }
  virtual std::optional<Task<Result<pb::Scrubbed>>> scrub(Peers& /*peers*/,
                                                          const pb::Scrub& /*request*/) {
    return std::nullopt;
  }
};

}  // namespace lhrs

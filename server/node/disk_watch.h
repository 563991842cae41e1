#pragma once

#include "proto/wire.pb.h"
#include "server/store/node_store.h"

namespace lhrs {

// Times a node's disk, and notices when it hangs.
class DiskWatch {
 public:
  // `touch` writes something, so that a sync has work to do.
  DiskWatch(Runtime& runtime, std::function<void()> touch)
      : runtime_(runtime), touch_(std::move(touch)) {}

  // For each poll. With `probes`, it syncs now and then even if nobody else does.
  void check(NodeStore& store, bool probes);
  bool hangs() const { return hangs_; }
  void add_to(pb::Report& report) const;

 private:
  struct Totals {
    Time at;
    uint64_t syncs = 0;
    Duration sync_time{};
    Duration read_time{};
    uint64_t bytes = 0;
  };

  void take_sample(NodeStore& store);
  Task<> probe(NodeStore& store);
  Task<> await_disk(NodeStore& store);

  Runtime& runtime_;
  std::function<void()> touch_;
  Totals sampled_{runtime_.now()};
  uint64_t bytes_before_ = 0;  // at the sample before that
  Duration sync_time_{};
  Duration request_time_{};
  bool hangs_ = false;
  Scope tasks_;
};

}  // namespace lhrs

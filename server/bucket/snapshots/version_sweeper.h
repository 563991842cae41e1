#pragma once

#include "server/bucket/background/endangered_ranks.h"
#include "server/bucket/snapshots/era_keeper.h"

namespace lhrs {

// Learns from the map which snapshots are gone, and erases the old versions that only those saw.
class VersionSweeper {
 public:
  VersionSweeper(ColumnLeader& leader, EndangeredRanks& endangered)
      : leader_(leader), peers_(leader.peers()), endangered_(endangered) {}

  void start(Scope& scope);
  bool has_work() const { return leader_.state().sweeps_versions() || is_behind_map(); }

 private:
  // A pass holds for one list of snapshots, and one set of hashes.
  struct Pass {
    std::pair<uint64_t, uint64_t> round;
    std::string cursor{kVersionPrefix};
    bool ended = false;
    bool spared = false;
  };

  bool is_behind_map() const;
  std::pair<uint64_t, uint64_t> round() const;
  Task<> follow_map();
  Task<Status> adopt_map();
  Task<> keep_sweeping();
  Task<Result<uint64_t>> sweep_slice(Pass& pass);

  ColumnLeader& leader_;
  Peers& peers_;
  EndangeredRanks& endangered_;
};

}  // namespace lhrs

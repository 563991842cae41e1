#pragma once

#include "tests/sim/cluster.h"
#include "tests/sim/namespace_model.h"

namespace lhrs::sim {

// Namespace calls of several mounts, in rounds: a mount makes one call a round at most, and a round
// begins when the last one's calls have ended.
class NameTraffic {
 public:
  NameTraffic(World& world, InodeId top) : world_(world), inodes_{{0, top}} {}

  // Joins the round if it may.
  Task<Status> step(size_t user, Vfs& vfs);
  void on_crash(size_t user);
  void on_black_out();
  Task<Status> verify(Vfs& vfs);

 private:
  NameCall pick();
  Task<Status> perform(Vfs& vfs, NameCall& call);
  Task<Status> sync_changed_directories(Vfs& vfs);
  Status end_round();
  Task<Status> read_tree(Vfs& vfs, InodeId directory, Label label, Tree& tree);

  World& world_;
  NamespaceModel model_;
  std::map<Label, InodeId> inodes_;
  std::set<Label> files_;
  Label last_label_ = 0;
  std::map<size_t, NameCall> round_;
  std::set<size_t> under_way_;
  uint64_t rounds_ = 0;
  uint64_t black_outs_ = 0;
  // Calls since all were last known to be on disk. A power cut may undo them.
  std::vector<NameCall> unsynced_;
  NamespaceModel synced_model_;
};

}  // namespace lhrs::sim

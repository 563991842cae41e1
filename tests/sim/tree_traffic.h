#pragma once

#include "tests/sim/cluster.h"

namespace lhrs::sim {

Task<Result<std::vector<DirectoryEntry>>> list_all(Vfs& vfs, InodeId directory);
// Of delegations, after which a holder's changes may come late.
uint64_t lapses();

// As `cp -r`, `grep -r` and `rm -r` do: one mount makes a tree of small files, others walk through
// it, and the first rewrites files meanwhile, and removes it.
class TreeTraffic {
 public:
  TreeTraffic(World& world, InodeId top) : world_(world), top_(top) {}

  // Makes a tree if there is none, and otherwise rewrites some files or removes it.
  Task<Status> change(Vfs& vfs);
  // Must find exactly what was made, and each file at least as it was last closed.
  Task<Status> walk(Vfs& vfs);
  void on_black_out() { ++upsets_; }

 private:
  struct Tree {
    std::string name;
    InodeId id{};
    uint64_t upsets = 0;
    bool walked = false;
  };

  uint64_t upsets() const { return upsets_ + lapses(); }
  Task<Status> make(Vfs& vfs, InodeId directory, int depth);
  Task<Status> rewrite(Vfs& vfs);
  Task<Status> check(Vfs& vfs, InodeId directory, int depth);
  static Task<Status> empty(Vfs& vfs, InodeId directory);

  World& world_;
  InodeId top_;
  std::optional<Tree> tree_;        // while it is whole
  std::map<InodeId, char> closed_;  // the last version of each file
  std::optional<InodeId> awaited_;  // a walker is about to open it
  int made_ = 0;
  uint64_t upsets_ = 0;
};

}  // namespace lhrs::sim

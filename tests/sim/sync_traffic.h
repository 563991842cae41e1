#pragma once

#include "tests/sim/cluster.h"

namespace lhrs::sim {

// Mounts write files of their own, and close or sync them. What a close or a sync has promised must
// be there at the end, and a sync may report a loss only after a power cut.
class SyncTraffic {
 public:
  SyncTraffic(World& world, InodeId directory) : world_(world), directory_(directory) {}

  Task<Status> step(Vfs& vfs);
  void on_black_out();
  // Rises whenever a file's last change has just been sent, or the file has just taken a name.
  uint64_t exposures() const { return exposures_; }
  Task<Status> verify(Vfs& vfs);

 private:
  struct Draft {
    std::string name;
    std::string content;
    std::unique_ptr<FileHandle> handle;
  };

  Task<Status> write_file(Vfs& vfs, uint64_t black_outs);
  Task<Status> change(Vfs& vfs, Draft& draft);
  Task<Status> exchange(Vfs& vfs, Draft& draft);
  Task<Status> sync(Vfs& vfs, Draft& draft);

  World& world_;
  InodeId directory_;
  uint64_t files_ = 0;
  uint64_t exposures_ = 0;
  uint64_t black_outs_ = 0;
  std::map<std::string, std::string> closed_;
  std::map<std::string, std::string> synced_;
  std::map<std::string, std::string> exchanged_;  // unless the name is still that of a FIFO
};

}  // namespace lhrs::sim

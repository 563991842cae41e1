#pragma once

#include "fs/fuse/kernel_cache.h"

namespace lhrs {

// The kernel serves the pages of an open file without asking. So the mount looks at such files
// itself, and drops the pages of each that has changed, or that it cannot confirm in time.
class OpenFileWatch {
 public:
  OpenFileWatch(Vfs& vfs, KernelCache& cache);

 private:
  void add(InodeId id);
  Task<> run();
  // Returns those that are due to be read again, by hash.
  std::map<uint64_t, std::vector<InodeId>> review();
  Task<> refresh(std::map<uint64_t, std::vector<InodeId>> due);

  Vfs& vfs_;
  KernelCache& cache_;
  Runtime& runtime_;
  std::map<InodeId, Time> confirmed_;
  Scope refresh_;
  Scope task_;
};

}  // namespace lhrs

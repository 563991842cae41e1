#pragma once

#include "common/client/client.h"

namespace lhrs {

struct FsckOptions {
  bool repair = false;
  bool accept_loss = false;  // implies repair
};

struct FsckReport {
  uint64_t inodes = 0;
  uint64_t blocks = 0;
  std::vector<std::string> mended;
  std::vector<std::string> faults;   // that are left
  std::vector<std::string> damaged;  // files whose loss has been accepted
  bool unavailable = false;          // some buckets did not answer
};

// Checks the namespace against itself and the blocks. It may run beside mounts.
Task<Result<FsckReport>> fsck(Client& client, FsckOptions options);

}  // namespace lhrs

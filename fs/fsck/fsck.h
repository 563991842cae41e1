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
  std::vector<std::string> dropped;  // files whose last writes were on a node that returned late
  uint32_t outdated_buckets = 0;     // kept by accept_loss, though they may have missed changes
  bool unavailable = false;          // some buckets did not answer
  bool awaits_nodes =
      false;  // nothing was mended, since absent nodes may repair what is unreadable
};

// Checks the namespace against itself and the blocks. It may run beside mounts.
Task<Result<FsckReport>> fsck(Client& client, FsckOptions options);

}  // namespace lhrs

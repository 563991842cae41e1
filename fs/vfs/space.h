#pragma once

#include "fs/metadata/catalog.h"

namespace lhrs {

struct Space {
  uint64_t used_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t inodes = 0;
  uint64_t free_inodes = 0;
};

// What `df` shows, from the coordinator and through a short cache.
class SpaceMeter {
 public:
  explicit SpaceMeter(Catalog& catalog) : catalog_(catalog), client_(catalog.client()) {}
  Task<Result<Space>> get();
  // Within the tightest quotas that the inode lies in.
  Task<Result<Space>> get_at(InodeId id);

 private:
  Catalog& catalog_;
  Client& client_;
  std::optional<Space> space_;
  Time space_until_;
};

}  // namespace lhrs

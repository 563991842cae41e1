#pragma once

#include "common/client/client.h"

namespace lhrs {

struct Space {
  uint64_t used_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t inodes = 0;
};

// What `df` shows, from the coordinator and through a short cache.
class SpaceMeter {
 public:
  explicit SpaceMeter(Client& client) : client_(client) {}
  Task<Result<Space>> get();

 private:
  Client& client_;
  std::optional<Space> space_;
  Time space_until_;
};

}  // namespace lhrs

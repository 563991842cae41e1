#pragma once

#include "fs/metadata/catalog.h"

namespace lhrs {

struct LockRequest {
  enum class Type : uint8_t { kUnlock, kShared, kExclusive };
  Type type = Type::kUnlock;
  uint64_t owner = 0;
  bool whole_file = false;
  uint64_t first = 0;
  uint64_t last = UINT64_MAX;
  uint32_t pid = 0;
};

// EAGAIN if another owner's lock is in the way.
Task<Status> change_lock(Operation& operation, InodeId id, const LockRequest& request);
// The first such lock. A mount that is gone holds none.
Task<Result<std::optional<pb::FileLock>>> find_blocking_lock(Catalog& catalog, InodeId id,
                                                             const LockRequest& request);

}  // namespace lhrs

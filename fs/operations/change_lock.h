#pragma once

#include "fs/metadata/operation.h"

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
Status apply_lock(pb::FileLocks& locks, uint64_t mount, const LockRequest& request);
std::optional<pb::FileLock> blocking_lock(const pb::FileLocks& locks, uint64_t mount,
                                          const LockRequest& request);

// The same in the store. EBUSY, here and below, if another mount keeps the file's locks to itself.
// If it `would_keep` them and has them all, this mount does so from now on. Returns the list.
Task<Result<pb::FileLocks>> change_lock(Operation& operation, InodeId id,
                                        const LockRequest& request, bool would_keep);
// Stores the list that this mount has kept.
Task<Status> hand_locks_back(Operation& operation, InodeId id, pb::FileLocks locks);
// The first such lock. A mount that is gone holds none.
Task<Result<std::optional<pb::FileLock>>> find_blocking_lock(Catalog& catalog, InodeId id,
                                                             const LockRequest& request);

}  // namespace lhrs

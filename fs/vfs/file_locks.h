#pragma once

#include "fs/lease/lease_renewer.h"
#include "fs/vfs/cache_validity.h"
#include "fs/vfs/file_handle.h"
#include "fs/vfs/kept_locks.h"

namespace lhrs {

// `fcntl` locks and `flock`, across mounts. Taking a lock sees the writes of its last holder.
class FileLocks {
 public:
  FileLocks(Catalog& catalog, LeaseRenewer& lease, CacheValidity& validity)
      : catalog_(catalog), lease_(lease), validity_(validity) {}

  // EAGAIN if another owner's lock is in the way. True if the caller must drop what it has cached.
  Task<Result<bool>> try_lock(FileHandle& handle, LockRequest request);
  Task<Result<std::optional<pb::FileLock>>> test_lock(FileHandle& handle, LockRequest request);
  // All that were last taken through this handle.
  Task<> release(FileHandle& handle);
  KeptLocks& kept() { return kept_; }

 private:
  Task<Status> change(FileHandle& handle, const LockRequest& request);
  // For locks that another mount keeps. False once it has had its time to hand them back.
  Task<Result<bool>> ask_keeper(InodeId id, int turn);

  Catalog& catalog_;
  LeaseRenewer& lease_;
  CacheValidity& validity_;
  KeptLocks kept_{catalog_};
  std::map<InodeId, pb::FileLocks> of_snapshot_;  // which no other mount needs to know
};

}  // namespace lhrs

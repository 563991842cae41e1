#include "fs/vfs/file_locks.h"

namespace lhrs {

Task<Result<bool>> FileLocks::try_lock(FileHandle& handle, LockRequest request) {
  OpenFile& file = *handle.file;
  const std::pair owner(request.owner, request.whole_file);
  const bool unlocking = request.type == LockRequest::Type::kUnlock;
  const Lock::Guard guard = co_await file.locking.exclusive();
  // Every close asks for an unlock.
  if (unlocking && !file.lock_owners.contains(owner)) co_return false;
  // The next holder must see what this one wrote. A failure is reported at close or fsync.
  std::ignore = co_await file.flush();
  CO_TRY(co_await lease_.established());
  CO_TRY(file.usable());
  const Status changed_locks = co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    CO_TRY(file.usable());
    co_return co_await change_lock(operation, file.id(), request);
  });
  if (!unlocking && (changed_locks || changed_locks.is(Code::kUnavailable)))
    file.lock_owners[owner] = &handle;
  CO_TRY(changed_locks);
  if (unlocking) {
    if (request.first == 0 && request.last == UINT64_MAX) file.lock_owners.erase(owner);
    co_return false;
  }
  CO_LET(const Inode inode, co_await catalog_.inode(file.id(), Catalog::Freshness::kNow));
  CO_TRY(file.usable());
  co_return validity_.revalidate(inode);
}

Task<Result<std::optional<pb::FileLock>>> FileLocks::test_lock(FileHandle& handle,
                                                               LockRequest request) {
  const Lock::Guard guard = co_await handle.file->locking.exclusive();
  co_return co_await find_blocking_lock(catalog_, handle.file->id(), request);
}

Task<> FileLocks::release(FileHandle& handle) {
  const auto owners = handle.file->lock_owners;
  for (const auto& [owner, through] : owners) {
    if (through != &handle) continue;
    // Nobody can be told of a failure, and the lock would stay for as long as the mount.
    while ((co_await try_lock(handle, {LockRequest::Type::kUnlock, owner.first, owner.second}))
               .is(Code::kUnavailable)) {
      co_await catalog_.client().runtime().sleep(kRenewEvery);
    }
  }
}

}  // namespace lhrs

#include "fs/vfs/file_locks.h"

#include "common/runtime/coverage.h"

namespace lhrs {

Task<Result<bool>> FileLocks::ask_keeper(InodeId id, int turn) {
  constexpr int kMostTurns = 8;
  if (turn == kMostTurns) co_return false;
  reached("kept locks asked for");
  if (turn > 0) co_await catalog_.client().runtime().sleep(25ms);
  CO_TRY(co_await catalog_.recall(id));
  co_return true;
}

Task<Status> FileLocks::change(FileHandle& handle, const LockRequest& request) {
  OpenFile& file = *handle.file;
  if (catalog_.client().as_of() != 0) {
    const Status applied = apply_lock(of_snapshot_[file.id()], catalog_.client().id(), request);
    if (of_snapshot_[file.id()].locks().empty()) of_snapshot_.erase(file.id());
    co_return applied;
  }
  CO_LET(pb::FileLocks * kept, co_await kept_.find(file));
  if (kept != nullptr) {
    reached("lock changed in memory");
    co_return apply_lock(*kept, catalog_.client().id(), request);
  }
  const bool would_keep = kept_.is_worth_keeping(file);
  for (int turn = 0;; ++turn) {
    auto locks = co_await catalog_.run<pb::FileLocks>(
        [&](Operation& operation) -> Task<Result<pb::FileLocks>> {
          CO_TRY(file.usable());
          co_return co_await change_lock(operation, file.id(), request, would_keep);
        });
    if (locks && locks->kept_by() != 0) kept_.keep(handle.file, std::move(*locks));
    // A mount keeps only a list in which no other has a lock.
    const bool is_kept = !locks && is_errno(locks.error(), EBUSY);
    if (locks || (is_kept && request.type == LockRequest::Type::kUnlock)) co_return Ok{};
    if (!is_kept) co_return locks.error();
    CO_LET(const bool again, co_await ask_keeper(file.id(), turn));
    if (!again) co_return posix(EAGAIN);
  }
}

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
  const Status changed_locks = co_await change(handle, request);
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
  const InodeId id = handle.file->id();
  if (catalog_.client().as_of() != 0) {
    const auto own = of_snapshot_.find(id);
    co_return own == of_snapshot_.end()
        ? std::nullopt
        : blocking_lock(own->second, catalog_.client().id(), request);
  }
  CO_LET(const pb::FileLocks* kept, co_await kept_.find(*handle.file));
  if (kept != nullptr) co_return blocking_lock(*kept, catalog_.client().id(), request);
  for (int turn = 0;; ++turn) {
    auto found = co_await find_blocking_lock(catalog_, id, request);
    if (found || !is_errno(found.error(), EBUSY)) co_return found;
    CO_LET(const bool again, co_await ask_keeper(id, turn));
    if (!again) break;
  }
  pb::FileLock all;
  all.set_exclusive(true);
  all.set_last(UINT64_MAX);
  co_return std::optional(all);
}

Task<> FileLocks::release(FileHandle& handle) {
  const auto owners = handle.file->lock_owners;
  for (const auto& [owner, through] : owners) {
    if (through != &handle) continue;
    // Nobody can be told of a failure, and the lock would stay for as long as the mount.
    for (;;) {
      const auto unlocked =
          co_await try_lock(handle, {LockRequest::Type::kUnlock, owner.first, owner.second});
      if (!unlocked.is(Code::kUnavailable) && !unlocked.is(Code::kOutdated)) break;
      co_await catalog_.client().runtime().sleep(kRenewEvery);
    }
  }
}

}  // namespace lhrs

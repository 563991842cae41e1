#include "fs/fuse/handlers/lock_handlers.h"

#include <sys/file.h>

namespace lhrs {
namespace {

using Type = LockRequest::Type;

LockRequest range_lock(const fuse_file_info& file, const struct flock& range) {
  LockRequest lock{Type::kUnlock, file.lock_owner, false, static_cast<uint64_t>(range.l_start)};
  if (range.l_type != F_UNLCK)
    lock.type = range.l_type == F_WRLCK ? Type::kExclusive : Type::kShared;
  if (range.l_len != 0) lock.last = lock.first + range.l_len - 1;
  lock.pid = range.l_pid;
  return lock;
}

}  // namespace

Task<Status> LockHandlers::getlk(Request& request, InodeId /*id*/, fuse_file_info file,
                                 struct flock range) {
  const Handle handle = handles_.at(file);
  CO_LET(const auto other, co_await vfs_.locks().test_lock(*handle, range_lock(file, range)));
  range.l_type = F_UNLCK;
  if (other) {
    range.l_type = other->exclusive() ? F_WRLCK : F_RDLCK;
    range.l_start = static_cast<off_t>(other->first());
    range.l_len =
        other->last() == UINT64_MAX ? 0 : static_cast<off_t>(other->last() - other->first() + 1);
    range.l_pid = static_cast<pid_t>(other->pid());
  }
  request.reply(fuse_reply_lock, &range);
  co_return Ok{};
}

Task<Status> LockHandlers::setlk(Request& request, InodeId /*id*/, fuse_file_info file,
                                 struct flock range, int wait) {
  return take_lock(request, handles_.at(file), range_lock(file, range), wait != 0);
}

Task<Status> LockHandlers::flock(Request& request, InodeId /*id*/, fuse_file_info file,
                                 int operation) {
  LockRequest lock{Type::kUnlock, file.lock_owner, true};
  if ((operation & LOCK_UN) == 0)
    lock.type = (operation & LOCK_EX) != 0 ? Type::kExclusive : Type::kShared;
  return take_lock(request, handles_.at(file), lock, (operation & LOCK_NB) == 0);
}

Task<Status> LockHandlers::take_lock(Request& request, Handle handle, LockRequest lock, bool wait) {
  Backoff backoff(vfs_.client().runtime(), 2ms, 50ms);
  for (bool first = true;; first = false) {
    const auto changed = co_await vfs_.locks().try_lock(*handle, lock);
    if (changed) {
      // The caller has gone, and would never release it.
      const bool abandoned = request.answered() && lock.type != Type::kUnlock;
      co_await cache_.after_lock(handle->file->id(), *changed, !abandoned);
      if (!abandoned) co_return Ok{};
      lock.type = Type::kUnlock;
      continue;
    }
    // The kernel does not wait for the release of a closed file, so its flock may linger a moment.
    if (!is_errno(changed.error(), EAGAIN) || (!wait && !(first && lock.whole_file)))
      co_return changed.error();
    if (wait && first && lock.whole_file) {
      // As on a local disk: two holders that both wait to upgrade would otherwise wait for ever.
      CO_TRY(co_await vfs_.locks().try_lock(*handle, {Type::kUnlock, lock.owner, true}));
    }
    co_await backoff.pause();
    if (wait && request.interrupted()) co_return posix(EINTR);
  }
}

}  // namespace lhrs

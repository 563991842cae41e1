#include <sys/file.h>

#include "fs/fuse/adapter.h"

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

void Adapter::keep(Handle handle, fuse_file_info& file) {
  file.fh = ++last_handle_;
  // Through the page cache, an append would arrive in pieces. But only there does the kernel drop
  // setuid bits, and only there can a file be mapped.
  const bool only_appends = (file.flags & (O_ACCMODE | O_APPEND)) == (O_WRONLY | O_APPEND);
  file.direct_io = only_appends && (handle->mode & (S_ISUID | S_ISGID)) == 0 ? 1 : 0;
  file.keep_cache = handle->changed ? 0 : 1;
  files_[file.fh] = std::move(handle);
}

// On another thread, since the kernel may wait for a read that this one has yet to answer.
Task<> Adapter::invalidate_content(InodeId id) {
  const Finally done([this, entry = invalidating_.insert(id)] { invalidating_.erase(entry); });
  co_await runtime_.offload(
      [session = session_, id] { fuse_lowlevel_notify_inval_inode(session, raw(id), 0, 0); });
}

Task<Status> Adapter::open(Request& request, InodeId id, fuse_file_info file) {
  CO_LET(const Handle handle, co_await vfs_.open(id, file.flags, request.who().pid));
  handle->changed |= invalidating_.contains(id);
  // The answer to an open carries no attributes.
  if (handle->changed) fuse_lowlevel_notify_inval_inode(session_, raw(id), -1, 0);
  keep(handle, file);
  if (request.reply(fuse_reply_open, &file)) {
    // The kernel keeps its pages at an open for direct I/O, whatever it is told.
    if (handle->changed && file.direct_io != 0) vfs_.distrust_cache(id);
  } else {
    files_.erase(file.fh);
    vfs_.distrust_cache(id);
  }
  co_return Ok{};
}

Task<Status> Adapter::create(Request& request, InodeId directory, std::string name, mode_t mode,
                             fuse_file_info file) {
  const auto inode = co_await vfs_.create(request.who(), directory, std::move(name), {mode});
  // Another mount came first. The kernel then looks the name up, and opens what it finds.
  if (!inode && is_errno(inode.error(), EEXIST) && (file.flags & O_EXCL) == 0)
    co_return posix(ESTALE);
  CO_TRY(inode);
  keep(vfs_.open_new(*inode, file.flags), file);
  const fuse_entry_param entry = request.entry_of(*inode);
  if (!request.reply(fuse_reply_create, &entry, &file)) {
    files_.erase(file.fh);
    vfs_.forget(inode->id, 1);
  }
  co_return Ok{};
}

Task<Status> Adapter::read(Request& request, InodeId /*id*/, size_t size, off_t offset,
                           fuse_file_info file) {
  const Handle handle = files_.at(file.fh);
  CO_LET(const Parts parts, co_await vfs_.read(*handle, offset, size));
  runtime_.meters().read_bytes += total_size(parts);
  std::vector<iovec> pieces;
  pieces.reserve(parts.size());
  for (const Bytes& part : parts) pieces.push_back({part.data(), part.size()});
  request.reply(fuse_reply_iov, pieces.data(), static_cast<int>(pieces.size()));
  co_return Ok{};
}

Task<Status> Adapter::write(Request& request, InodeId id, Bytes bytes, off_t offset,
                            fuse_file_info file) {
  const Handle handle = files_.at(file.fh);
  const size_t size = bytes.size();
  bool misplaced = false;
  if ((file.flags & O_APPEND) != 0 && file.writepage == 0) {
    CO_LET(const uint64_t end, co_await handle->file->append(std::move(bytes)));
    misplaced = std::cmp_not_equal(end, offset);
  } else {
    CO_TRY(co_await handle->file->await_room());
    // Once interrupted, it could land on top of a later write.
    if (!request.answered()) CO_TRY(handle->file->write(offset, std::move(bytes)));
  }
  // For direct I/O the kernel does not follow an O_SYNC write with a sync of its own.
  if ((file.flags & O_DSYNC) != 0) CO_TRY(co_await Vfs::sync(*handle));
  runtime_.meters().written_bytes += size;
  request.reply(fuse_reply_write, size);
  if (misplaced) {
    vfs_.distrust_cache(id);
    co_await invalidate_content(id);
  }
  co_return Ok{};
}

Task<Status> Adapter::flush(Request& /*request*/, InodeId /*id*/, fuse_file_info file) {
  const Handle handle = files_.at(file.fh);
  const Status flushed =
      (handle->flags & O_ACCMODE) == O_RDONLY ? Ok{} : co_await Vfs::flush(*handle);
  CO_TRY(co_await vfs_.try_lock(*handle, {Type::kUnlock, file.lock_owner}));
  co_return flushed;
}

Task<Status> Adapter::release(Request& request, InodeId /*id*/, fuse_file_info file) {
  const Handle handle = std::move(files_.extract(file.fh).mapped());
  request.reply(fuse_reply_err, 0);
  co_await vfs_.release(*handle);
  co_return Ok{};
}

Task<Status> Adapter::fsync(Request& /*request*/, InodeId /*id*/, int /*data_only*/,
                            fuse_file_info file) {
  const Handle handle = files_.at(file.fh);
  co_return co_await Vfs::sync(*handle);
}

Task<Status> Adapter::fallocate(Request& /*request*/, InodeId /*id*/, int mode, off_t offset,
                                off_t length, fuse_file_info file) {
  const Handle handle = files_.at(file.fh);
  co_return co_await vfs_.allocate(*handle, mode, offset, length);
}

Task<Status> Adapter::lseek(Request& request, InodeId /*id*/, off_t offset, int whence,
                            fuse_file_info file) {
  const Handle handle = files_.at(file.fh);
  CO_LET(const uint64_t found, co_await handle->reader.seek(offset, whence == SEEK_DATA));
  request.reply(fuse_reply_lseek, static_cast<off_t>(found));
  co_return Ok{};
}

Task<Status> Adapter::getlk(Request& request, InodeId /*id*/, fuse_file_info file,
                            struct flock range) {
  const Handle handle = files_.at(file.fh);
  CO_LET(const auto other, co_await vfs_.test_lock(*handle, range_lock(file, range)));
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

Task<Status> Adapter::setlk(Request& request, InodeId /*id*/, fuse_file_info file,
                            struct flock range, int wait) {
  return take_lock(request, files_.at(file.fh), range_lock(file, range), wait != 0);
}

Task<Status> Adapter::flock(Request& request, InodeId /*id*/, fuse_file_info file, int operation) {
  LockRequest lock{Type::kUnlock, file.lock_owner, true};
  if ((operation & LOCK_UN) == 0)
    lock.type = (operation & LOCK_EX) != 0 ? Type::kExclusive : Type::kShared;
  return take_lock(request, files_.at(file.fh), lock, (operation & LOCK_NB) == 0);
}

Task<Status> Adapter::take_lock(Request& request, Handle handle, LockRequest lock, bool wait) {
  Backoff backoff(runtime_, 2ms, 50ms);
  for (bool first = true;; first = false) {
    const auto changed = co_await vfs_.try_lock(*handle, lock);
    if (changed) {
      // The caller has gone, and would never release it.
      if (request.answered() && lock.type != Type::kUnlock) {
        lock.type = Type::kUnlock;
        continue;
      }
      const InodeId id = handle->file->id();
      if (*changed || invalidating_.contains(id)) co_await invalidate_content(id);
      co_return Ok{};
    }
    // The kernel does not wait for the release of a closed file, so its flock may linger a moment.
    if (!is_errno(changed.error(), EAGAIN) || (!wait && !(first && lock.whole_file)))
      co_return changed.error();
    if (wait && first && lock.whole_file) {
      // As on a local disk: two holders that both wait to upgrade would otherwise wait for ever.
      CO_TRY(co_await vfs_.try_lock(*handle, {Type::kUnlock, lock.owner, true}));
    }
    co_await backoff.pause();
    if (wait && request.interrupted()) co_return posix(EINTR);
  }
}

}  // namespace lhrs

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
  // Through the page cache, an append would arrive in pieces. But only there can a file be mapped.
  file.direct_io = (file.flags & (O_ACCMODE | O_APPEND)) == (O_WRONLY | O_APPEND) ? 1 : 0;
  file.keep_cache = handle->changed ? 0 : 1;
  if ((handle->flags & O_ACCMODE) == O_RDWR) mappable_.insert(handle->file->id());
  files_[file.fh] = std::move(handle);
}

Adapter::Handle Adapter::take(const fuse_file_info& file) {
  Handle handle = std::move(files_.extract(file.fh).mapped());
  if ((handle->flags & O_ACCMODE) == O_RDWR) mappable_.erase(mappable_.find(handle->file->id()));
  return handle;
}

Task<Status> Adapter::open(Request& request, InodeId id, fuse_file_info file) {
  CO_LET(const Handle handle, co_await vfs_.open(id, file.flags, request.who().pid));
  // The answer to an open carries no attributes, and a second open may be answered before the
  // kernel has acted on the first.
  if (handle->changed || cache_.is_dropping(id)) {
    co_await cache_.drop_all(id, handle->size);
  } else if ((file.flags & O_ACCMODE) == O_RDWR && handle->all_hole) {
    cache_.drop_attributes(id);
  }
  keep(handle, file);
  if (!request.reply(fuse_reply_open, &file)) take(file);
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
  const fuse_entry_param entry = entry_of(request, *inode);
  if (!request.reply(fuse_reply_create, &entry, &file)) {
    take(file);
    forget(inode->id, 1);
  }
  co_return Ok{};
}

Task<Status> Adapter::read(Request& request, InodeId id, size_t size, off_t offset,
                           fuse_file_info file) {
  const Handle handle = files_.at(file.fh);
  // Only a request that goes around the kernel's pages names an owner.
  const bool fills_pages = file.lock_owner == 0;
  if (fills_pages) cache_.begin_read(id);
  const Finally end([&] {
    if (fills_pages) cache_.end_read(id);
  });
  CO_LET(const Parts parts, co_await vfs_.read(*handle, offset, size));
  const size_t found = total_size(parts);
  if (fills_pages && !cache_.may_answer_read(id, offset, size, found)) co_return posix(ESTALE);
  // The kernel would take the rest from its pages, which are of the longer file.
  if (!fills_pages && found < size && cache_.knows_more_than(id, offset + found))
    co_await drop_pages_for_direct_io(id);
  runtime_.meters().read_bytes += found;
  std::vector<iovec> pieces;
  pieces.reserve(parts.size());
  for (const Bytes& part : parts) pieces.push_back({part.data(), part.size()});
  request.reply(fuse_reply_iov, pieces.data(), static_cast<int>(pieces.size()));
  co_return Ok{};
}

Task<Status> Adapter::release(Request& request, InodeId /*id*/, fuse_file_info file) {
  const Handle handle = take(file);
  request.reply(fuse_reply_err, 0);
  co_await vfs_.release(*handle);
  co_return Ok{};
}

// What seems to be a hole may have dirty pages of a mapping, which the kernel must hand over first.
Task<Result<uint64_t>> Adapter::seek_data(FileHandle& handle, uint64_t offset) {
  const InodeId id = handle.file->id();
  const auto found = co_await handle.reader.seek(offset, true);
  const bool skips = found ? *found > offset : is_errno(found.error(), ENXIO);
  if (!skips || !mappable_.contains(id)) co_return found;
  co_await cache_.drop_range(id, offset, found ? *found : kLargestFile);
  co_return co_await handle.reader.seek(offset, true);
}

Task<Result<uint64_t>> Adapter::seek_hole(FileHandle& handle, uint64_t offset) {
  for (;;) {
    CO_LET(const uint64_t hole, co_await handle.reader.seek(offset, false));
    if (!mappable_.contains(handle.file->id())) co_return hole;
    const auto data = co_await seek_data(handle, hole);
    if (!data && !is_errno(data.error(), ENXIO)) co_return data;
    if (!data || *data > hole) co_return hole;
    offset = hole;
  }
}

Task<Status> Adapter::lseek(Request& request, InodeId /*id*/, off_t offset, int whence,
                            fuse_file_info file) {
  const Handle handle = files_.at(file.fh);
  CO_LET(const uint64_t found,
         co_await (whence == SEEK_DATA ? seek_data(*handle, offset) : seek_hole(*handle, offset)));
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
      const InodeId id = handle->file->id();
      if (*changed) cache_.drop_attributes(id);
      // The caller has gone, and would never release it.
      if (request.answered() && lock.type != Type::kUnlock) {
        if (*changed) cache_.start_dropping_pages(id);
        lock.type = Type::kUnlock;
        continue;
      }
      if (*changed || cache_.is_dropping(id)) co_await cache_.drop_pages(id);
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

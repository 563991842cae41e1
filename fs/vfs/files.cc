#include "fs/vfs/files.h"

#include <fcntl.h>
#include <sys/stat.h>

namespace lhrs {
namespace {

std::unique_ptr<FileHandle> make_handle(std::shared_ptr<OpenFile> file, int flags) {
  auto handle = std::make_unique<FileHandle>(std::move(file), (flags & O_DIRECT) == 0);
  handle->keeps_access_time = (flags & O_NOATIME) != 0;
  handle->flags = flags;
  return handle;
}

// A mount that has ended may have left its mark, which would keep the file out of every cache.
Task<> drop_if_gone(Catalog& catalog, InodeId id, uint64_t writer) {
  const auto lease = co_await catalog.get(mount_key(Kind::kLease, writer));
  if (lease && !lease->content) std::ignore = co_await drop_writer(catalog, id, writer);
}

Status report_losses(const FileHandle& handle, Status own) {
  return !own || handle.losses_seen == handle.file->losses() ? own : handle.file->last_loss();
}

}  // namespace

Task<Result<std::unique_ptr<FileHandle>>> Files::open(InodeId id, int flags, uint32_t pid) {
  if (client_.as_of() != 0 && (flags & (O_ACCMODE | O_TRUNC)) != O_RDONLY) co_return posix(EROFS);
  // Listed in a lease from before it is seen to have a name, so that nobody deletes it.
  const bool leased = co_await lease_.await_lease();
  if (!files_.files.contains(id)) CO_TRY(co_await lease_.check_room());
  const bool was_open = files_.files.contains(id);
  auto handle = make_handle(files_.open(id), flags);
  handle->file->unleased |= !leased;
  const auto known = catalog_.cached_inode(id);
  const bool only_reads = (flags & (O_ACCMODE | O_DIRECT)) == O_RDONLY;
  const bool will_read = only_reads && !(known && validity_.is_current(*known));
  if (will_read && known) handle->reader.expect(known->data);
  if (only_reads) co_await ahead_.before_open(id, will_read);
  const bool with_head = will_read && !(known && catalog_.heads().find(id, known->data.head()));
  CO_LET(const Inode inode, co_await catalog_.inode(id, Catalog::Freshness::kNow, with_head));
  if (held_.is_stale(inode, was_open, pid)) co_return posix(ESTALE);
  for (const uint64_t writer : inode.data.writers()) {
    if (writer != client_.id() && !catalog_.read_only)
      files_.tasks.spawn(drop_if_gone(catalog_, id, writer));
  }
  handle->changed = validity_.revalidate(inode);
  handle->size = inode.data.size();
  handle->state = state_of(inode.data);
  handle->all_hole = handle->size > 0 && inode.data.allocated() == 0;
  co_return handle;
}

std::unique_ptr<FileHandle> Files::open_new(const Inode& inode, int flags) {
  validity_.revalidate(inode);
  auto file = files_.open(inode.id);
  file->storer().set_own_version(inode.data.data_version());
  return make_handle(std::move(file), flags);
}

Task<Result<Parts>> Files::read(FileHandle& handle, uint64_t offset, uint64_t length) {
  CO_LET(Parts parts, co_await handle.reader.read(offset, length));
  if (!handle.keeps_access_time) {
    const auto inode = catalog_.cached_inode(handle.file->id());
    // Once a handle, or a file that is being written would cost a write for every read.
    if (inode && access_clock_.note_read(*inode))
      handle.keeps_access_time = access_clock_.rule() == AccessTimes::kRelative;
  }
  co_return parts;
}

Task<Result<uint64_t>> Files::reserve(FileHandle& handle, uint64_t offset, uint64_t length,
                                      uint64_t least) {
  const InodeId id = handle.file->id();
  CO_LET(Inode inode, co_await catalog_.inode(id, Catalog::Freshness::kRecent));
  if (inode.data.realms().empty() || offset + length > kLargestFile) co_return length;
  CO_LET(const uint64_t end, co_await catalog_.quotas().reserve(id, std::move(inode.data),
                                                                offset + least, offset + length));
  co_return end - offset;
}

Task<Status> Files::allocate(FileHandle& handle, int mode, uint64_t offset, uint64_t length,
                             std::function<bool()> called_off) {
  const int clearing = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE;
  if ((mode & ~(clearing | FALLOC_FL_KEEP_SIZE)) != 0) co_return posix(EOPNOTSUPP);
  const uint64_t end = offset + length;
  if (end > kLargestFile) co_return posix(EFBIG);
  if ((mode & clearing) == 0) {
    // Nothing can be reserved where every write needs room in the journals of several nodes.
    CO_LET(const Space now, co_await space_.get());
    CO_LET(const Inode inode, co_await attributes_.get(handle.file->id()));
    if (now.used_bytes > 0 && length > now.free_bytes + inode.data.allocated())
      co_return posix(ENOSPC);
  }
  if ((mode & FALLOC_FL_KEEP_SIZE) == 0) CO_TRY(co_await reserve(handle, offset, length, length));
  co_return co_await handle.file->clear(offset, (mode & clearing) != 0 ? end : offset,
                                        (mode & FALLOC_FL_KEEP_SIZE) != 0 ? 0 : end,
                                        std::move(called_off));
}

Task<Status> Files::flush(FileHandle& handle) {
  CO_TRY(report_losses(handle, co_await handle.file->flush_or_queue()));
  co_return co_await handle.file->table().catalog.unsynced().check(handle.watch);
}

Task<Status> Files::sync(FileHandle& handle) {
  UnsyncedWrites& unsynced = handle.file->table().catalog.unsynced();
  const Status synced = report_losses(handle, co_await handle.file->sync());
  handle.losses_seen = handle.file->losses();
  // The inode itself may be what was undone.
  if (synced.is(Code::kPosix)) CO_TRY(co_await unsynced.sync(handle.file->id()));
  if (!synced) unsynced.forget_given_up(handle.file->id());
  const Status written_back = handle.file->table().catalog.committer().queue().report();
  CO_TRY(unsynced.report(handle.watch));
  co_return synced ? written_back : synced;
}

Task<> Files::release(FileHandle& handle) {
  co_await handle.file->stop_overwriting();
  co_await locks_.release(handle);
}

}  // namespace lhrs

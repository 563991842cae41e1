#include <fcntl.h>
#include <sys/stat.h>

#include "fs/vfs/vfs.h"

namespace lhrs {
namespace {

constexpr size_t kMostToldStale = 64;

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

// The kernel looks a name up again only once, so the second answer must do. A file handle has no
// name to look up, and opens no deleted file.
bool Vfs::is_stale(const Inode& inode, bool was_open, uint32_t pid) {
  const auto retry = std::ranges::find(retries_, pid, &Retry::pid);
  const bool again = retry != retries_.end();
  const bool looked_up = again && retry->looked_up;
  if (again) retries_.erase(retry);
  const bool moved = renamed(inode);
  if (inode.data.links() == 0 && !was_open ? looked_up : again || !moved) return false;
  if (retries_.size() == kMostToldStale) retries_.pop_front();
  if (!again) retries_.push_back({pid});
  return true;
}

Task<Result<std::unique_ptr<FileHandle>>> Vfs::open(InodeId id, int flags, uint32_t pid) {
  // Listed in a lease from before it is seen to have a name, so that nobody deletes it.
  const bool leased = co_await presence_.await_lease();
  if (!files_.files.contains(id)) CO_TRY(co_await presence_.check_room());
  const bool was_open = files_.files.contains(id);
  auto handle = make_handle(files_.open(id), flags);
  handle->file->unleased |= !leased;
  const auto known = catalog_.cached_inode(id);
  const auto held = held_.find(id);
  if (known && (flags & O_ACCMODE) == O_RDONLY &&
      (held == held_.end() || held->second.cached_version != known->data.data_version())) {
    handle->reader.expect(known->data);
  }
  CO_LET(const Inode inode, co_await catalog_.inode(id, Catalog::Freshness::kNow));
  if (is_stale(inode, was_open, pid)) co_return posix(ESTALE);
  for (const uint64_t writer : inode.data.writers()) {
    if (writer != client_.id()) files_.tasks.spawn(drop_if_gone(catalog_, id, writer));
  }
  handle->changed = changed(inode);
  handle->size = inode.data.size();
  handle->all_hole = handle->size > 0 && inode.data.allocated() == 0;
  co_return handle;
}

std::unique_ptr<FileHandle> Vfs::open_new(const Inode& inode, int flags) {
  changed(inode);
  auto file = files_.open(inode.id);
  file->set_own_version(inode.data.data_version());
  return make_handle(std::move(file), flags);
}

Task<Result<Parts>> Vfs::read(FileHandle& handle, uint64_t offset, uint64_t length) {
  CO_LET(Parts parts, co_await handle.reader.read(offset, length));
  if (!handle.keeps_access_time) {
    const auto inode = catalog_.cached_inode(handle.file->id());
    // Once a handle, or a file that is being written would cost a write for every read.
    if (inode && access_clock_.note_read(*inode))
      handle.keeps_access_time = access_clock_.rule() == AccessTimes::kRelative;
  }
  co_return parts;
}

Task<Status> Vfs::allocate(FileHandle& handle, int mode, uint64_t offset, uint64_t length,
                           std::function<bool()> called_off) {
  const int clearing = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE;
  if ((mode & ~(clearing | FALLOC_FL_KEEP_SIZE)) != 0) co_return posix(EOPNOTSUPP);
  const uint64_t end = offset + length;
  if (end > kLargestFile) co_return posix(EFBIG);
  if ((mode & clearing) == 0) {
    // Nothing can be reserved where every write needs room in the journals of several nodes.
    CO_LET(const Space now, co_await space());
    CO_LET(const Inode inode, co_await attributes(handle.file->id()));
    if (now.used_bytes > 0 && length > now.free_bytes + inode.data.allocated())
      co_return posix(ENOSPC);
  }
  co_return co_await handle.file->clear(offset, (mode & clearing) != 0 ? end : offset,
                                        (mode & FALLOC_FL_KEEP_SIZE) != 0 ? 0 : end,
                                        std::move(called_off));
}

Task<Status> Vfs::flush(FileHandle& handle) {
  CO_TRY(report_losses(handle, co_await handle.file->flush()));
  co_return co_await handle.file->table().catalog.unsynced().check(handle.watch);
}

Task<Status> Vfs::sync(FileHandle& handle) {
  UnsyncedWrites& unsynced = handle.file->table().catalog.unsynced();
  const Status synced = report_losses(handle, co_await handle.file->sync());
  handle.losses_seen = handle.file->losses();
  // The inode itself may be what was undone.
  if (synced.is(Code::kPosix)) CO_TRY(co_await unsynced.sync(handle.file->id()));
  if (!synced) unsynced.forget_given_up(handle.file->id());
  CO_TRY(unsynced.report(handle.watch));
  co_return synced;
}

Task<> Vfs::release(FileHandle& handle) {
  co_await handle.file->stop_overwriting();
  const auto owners = handle.file->lock_owners;
  for (const auto& [owner, through] : owners) {
    if (through != &handle) continue;
    // Nobody can be told of a failure, and the lock would stay for as long as the mount.
    while ((co_await try_lock(handle, {LockRequest::Type::kUnlock, owner.first, owner.second}))
               .is(Code::kUnavailable)) {
      co_await client_.runtime().sleep(kRenewEvery);
    }
  }
}

}  // namespace lhrs

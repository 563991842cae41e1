#include "fs/fuse/handlers/write_handlers.h"

namespace lhrs {

// The kernel does this for some paths only, and never clears setgid where the group may not
// execute.
Task<Result<Inode>> WriteHandlers::drop_privileges(Request& request, const FileHandle& handle) {
  CO_TRY(handle.file->usable());
  CO_LET(Inode inode, co_await vfs_.attributes().get(handle.file->id()));
  const uint32_t bits = request.bits_dropped_by_write(inode.data);
  if (bits == 0 && !has_attribute(inode.data, kCapabilities)) co_return inode;
  CO_TRY(co_await vfs_.attributes().drop_privileges(inode.id, bits));
  cache_.drop_attributes(inode.id);
  co_return inode;
}

Task<Status> WriteHandlers::write(Request& request, InodeId id, Bytes bytes, off_t offset,
                                  fuse_file_info file) {
  const Handle handle = handles_.at(file);
  size_t size = bytes.size();
  // Only a request that goes around the kernel's pages names an owner.
  const bool direct = file.lock_owner != 0;
  cache_.note_write(id, offset + size, !direct);
  if (file.writepage != 0) co_return co_await write_back(request, handle, std::move(bytes), offset);
  CO_LET(const Inode inode, co_await drop_privileges(request, *handle));
  const bool appends = (file.flags & O_APPEND) != 0;
  if (!inode.data.realms().empty()) {
    // A part of an append would be a torn line in a log.
    CO_LET(size, co_await vfs_.files().reserve(*handle, appends ? inode.data.size() : offset, size,
                                               appends || direct ? size : 1));
    bytes = bytes.slice(0, size);
  }
  bool misplaced = false;
  if (appends) {
    // A dirty last page would be written back over the append.
    if (direct && handles_.may_be_mapped(id)) co_await cache_.drop_for_direct_io(id);
    CO_LET(const uint64_t end, co_await handle->file->append(std::move(bytes)));
    misplaced = std::cmp_not_equal(end, offset);
  } else {
    CO_TRY(co_await handle->file->await_room());
    // Once interrupted, it could land on top of a later write.
    if (!request.answered()) CO_TRY(handle->file->write(offset, std::move(bytes)));
  }
  // The kernel keeps pages that were read during an asynchronous write, and Linux 6.1 keeps all of
  // them after a write through direct_io.
  if (direct) co_await cache_.drop_for_direct_io(id);
  // For direct I/O the kernel does not follow an O_SYNC write with a sync of its own.
  if ((file.flags & O_DSYNC) != 0) CO_TRY(co_await Files::sync(*handle));
  vfs_.client().runtime().meters().written_bytes += size;
  request.reply(fuse_reply_write, size);
  if (misplaced) cache_.after_misplaced_append(id);
  co_return Ok{};
}

// Pages of a mapping. After a close, the answer to the last of them is all that munmap or umount
// waits for, so that one is held until all are stored. The others must not fill the kernel's queue.
Task<Status> WriteHandlers::write_back(Request& request, Handle handle, Bytes bytes, off_t offset) {
  OpenFile& file = *handle->file;
  const size_t size = bytes.size();
  CO_TRY(co_await file.await_room());
  CO_TRY(file.write(offset, std::move(bytes)));
  vfs_.client().runtime().meters().written_bytes += size;
  if (!handle->closed_once) {
    request.reply(fuse_reply_write, size);
    co_return Ok{};
  }
  // While it drops pages, the kernel waits for each in turn.
  if (cache_.is_dropping(file.id())) {
    request.reply(fuse_reply_write, size);
  } else if (const auto [held, first] = held_writes_.try_emplace(file.id(), &request, size);
             !first) {
    const auto [earlier, earlier_size] = std::exchange(held->second, {&request, size});
    earlier->reply(fuse_reply_write, earlier_size);
  }
  const Finally release([&] {
    const auto last = held_writes_.find(file.id());
    if (last != held_writes_.end() && last->second.first == &request) held_writes_.erase(last);
  });
  const uint64_t losses = file.losses();
  CO_TRY(co_await file.flush());
  if (file.losses() != losses) co_return file.last_loss();
  request.reply(fuse_reply_write, size);
  co_return Ok{};
}

Task<Status> WriteHandlers::flush(Request& /*request*/, InodeId /*id*/, fuse_file_info file) {
  const Handle handle = handles_.at(file);
  handle->closed_once = true;
  const Status flushed =
      (handle->flags & O_ACCMODE) == O_RDONLY ? Ok{} : co_await Files::flush(*handle);
  CO_TRY(co_await vfs_.locks().try_lock(*handle, {LockRequest::Type::kUnlock, file.lock_owner}));
  co_return flushed;
}

Task<Status> WriteHandlers::fsync(Request& /*request*/, InodeId /*id*/, int /*data_only*/,
                                  fuse_file_info file) {
  const Handle handle = handles_.at(file);
  co_return co_await Files::sync(*handle);
}

Task<Status> WriteHandlers::fallocate(Request& request, InodeId id, int mode, off_t offset,
                                      off_t length, fuse_file_info file) {
  const Handle handle = handles_.at(file);
  CO_TRY(co_await drop_privileges(request, *handle));
  CO_TRY(co_await vfs_.files().allocate(*handle, mode, offset, length,
                                        [&request] { return request.answered(); }));
  if ((mode & FALLOC_FL_KEEP_SIZE) == 0) cache_.note_write(id, offset + length, false);
  co_return Ok{};
}

}  // namespace lhrs

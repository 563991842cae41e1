#include "fs/fuse/handlers/file_handlers.h"

namespace lhrs {

Task<Status> FileHandlers::open(Request& request, InodeId id, fuse_file_info file) {
  CO_LET(const Handle handle, co_await vfs_.files().open(id, file.flags, request.who().pid));
  co_await cache_.before_open(*handle);
  handles_.keep(handle, file);
  if (!request.reply(fuse_reply_open, &file)) handles_.take(file);
  co_return Ok{};
}

Task<Status> FileHandlers::create(Request& request, InodeId directory, std::string name,
                                  mode_t mode, fuse_file_info file) {
  const auto inode =
      co_await vfs_.names().create(request.who(), directory, std::move(name), {mode});
  // Another mount came first. The kernel then looks the name up, and opens what it finds.
  if (!inode && is_errno(inode.error(), EEXIST) && (file.flags & O_EXCL) == 0)
    co_return posix(ESTALE);
  CO_TRY(inode);
  answer_created(request, *inode, file);
  co_return Ok{};
}

Task<Status> FileHandlers::tmpfile(Request& request, InodeId directory, mode_t mode,
                                   fuse_file_info file) {
  CO_LET(Inode inode, co_await vfs_.names().create_unnamed(request.who(), directory, mode));
  // The kernel takes one off.
  inode.data.set_links(1);
  answer_created(request, inode, file);
  co_return Ok{};
}

void FileHandlers::answer_created(Request& request, const Inode& inode, fuse_file_info file) {
  handles_.keep(vfs_.files().open_new(inode, file.flags), file);
  const fuse_entry_param entry = entry_of(request, inode);
  if (!request.reply(fuse_reply_create, &entry, &file)) {
    handles_.take(file);
    forget(inode.id, 1);
  }
}

Task<Status> FileHandlers::read(Request& request, InodeId id, size_t size, off_t offset,
                                fuse_file_info file) {
  const Handle handle = handles_.at(file);
  // Only a request that goes around the kernel's pages names an owner.
  const bool fills_pages = file.lock_owner == 0;
  if (fills_pages) cache_.begin_read(id);
  const Finally end([&] {
    if (fills_pages) cache_.end_read(id);
  });
  CO_LET(const Parts parts, co_await vfs_.files().read(*handle, offset, size));
  const size_t found = total_size(parts);
  if (fills_pages && !cache_.may_answer_read(id, offset, size, found)) co_return posix(ESTALE);
  // The kernel would take the rest from its pages, which are of the longer file.
  if (!fills_pages && found < size && cache_.knows_more_than(id, offset + found))
    co_await cache_.drop_for_direct_io(id);
  vfs_.client().runtime().meters().read_bytes += found;
  std::vector<iovec> pieces;
  pieces.reserve(parts.size());
  for (const Bytes& part : parts) pieces.push_back({part.data(), part.size()});
  request.reply(fuse_reply_iov, pieces.data(), static_cast<int>(pieces.size()));
  co_return Ok{};
}

Task<Status> FileHandlers::release(Request& request, InodeId /*id*/, fuse_file_info file) {
  const Handle handle = handles_.take(file);
  request.reply(fuse_reply_err, 0);
  co_await vfs_.files().release(*handle);
  co_return Ok{};
}

// What seems to be a hole may have dirty pages of a mapping, which the kernel must hand over first.
Task<Result<uint64_t>> FileHandlers::seek_data(FileHandle& handle, uint64_t offset) {
  const InodeId id = handle.file->id();
  const auto found = co_await handle.reader.seek(offset, true);
  const bool skips = found ? *found > offset : is_errno(found.error(), ENXIO);
  if (!skips || !handles_.may_be_mapped(id)) co_return found;
  co_await cache_.drop_range(id, offset, found ? *found : kLargestFile);
  co_return co_await handle.reader.seek(offset, true);
}

Task<Result<uint64_t>> FileHandlers::seek_hole(FileHandle& handle, uint64_t offset) {
  for (;;) {
    CO_LET(const uint64_t hole, co_await handle.reader.seek(offset, false));
    if (!handles_.may_be_mapped(handle.file->id())) co_return hole;
    const auto data = co_await seek_data(handle, hole);
    if (!data && !is_errno(data.error(), ENXIO)) co_return data;
    if (!data || *data > hole) co_return hole;
    offset = hole;
  }
}

Task<Status> FileHandlers::lseek(Request& request, InodeId /*id*/, off_t offset, int whence,
                                 fuse_file_info file) {
  const Handle handle = handles_.at(file);
  CO_LET(const uint64_t found,
         co_await (whence == SEEK_DATA ? seek_data(*handle, offset) : seek_hole(*handle, offset)));
  request.reply(fuse_reply_lseek, static_cast<off_t>(found));
  co_return Ok{};
}

}  // namespace lhrs

#include "fs/fuse/handlers/directory_handlers.h"

namespace lhrs {

bool DirectoryBuffer::add(const std::string& name, const fuse_entry_param& entry, off_t after) {
  const size_t room = bytes_.size() - used_;
  const size_t size =
      plus_ ? fuse_add_direntry_plus(nullptr, &bytes_[used_], room, name.c_str(), &entry, after)
            : fuse_add_direntry(nullptr, &bytes_[used_], room, name.c_str(), &entry.attr, after);
  used_ += size <= room ? size : 0;
  return size <= room;
}

Task<Status> DirectoryHandlers::opendir(Request& request, InodeId id, fuse_file_info file) {
  file.fh = handles_.next_number();
  if (request.reply(fuse_reply_open, &file))
    directories_[file.fh] =
        std::make_shared<OpenDirectory>(DirectoryHandle{id}, vfs_.directories().watch(id));
  co_return Ok{};
}

Task<Status> DirectoryHandlers::readdir(Request& request, InodeId /*id*/, bool plus, size_t room,
                                        off_t offset, fuse_file_info file) {
  // A copy, since a listing that was interrupted may still be at work on the handle.
  const std::shared_ptr<OpenDirectory> shared = directories_.at(file.fh);
  DirectoryHandle handle = std::exchange(shared->listing, {shared->listing.id});
  CO_TRY(co_await vfs_.directories().list(handle, offset));
  DirectoryBuffer buffer(room, plus);
  std::vector<Inode> held;
  for (; !handle.entries.empty(); handle.entries.pop_front()) {
    const DirectoryEntry& next = handle.entries.front();
    auto child = plus ? vfs_.directories().listed_child(next) : std::nullopt;
    fuse_entry_param entry = child ? entry_of(request, *child) : fuse_entry_param{};
    entry.attr.st_ino = cache_.numbers().shown(next.inode);
    entry.attr.st_mode |= next.type;
    const auto after = static_cast<off_t>(Directories::offset_after(next));
    if (!buffer.add(next.name, entry, after)) {
      if (child) forget(child->id, 1);
      break;
    }
    if (child) held.push_back(std::move(*child));

    handle.offset = after;
  }
  if (buffer.send(request)) {
    shared->listing = std::move(handle);
    for (const Inode& inode : held) cache_.after_attributes(inode);
  } else {
    for (const Inode& inode : held) forget(inode.id, 1);
  }
  co_return Ok{};
}

Task<Status> DirectoryHandlers::releasedir(Request& /*request*/, InodeId /*id*/,
                                           fuse_file_info file) {
  directories_.erase(file.fh);
  co_return Ok{};
}

Task<Status> DirectoryHandlers::fsyncdir(Request& /*request*/, InodeId /*id*/, int /*data_only*/,
                                         fuse_file_info file) {
  const std::shared_ptr<OpenDirectory> directory = directories_.at(file.fh);
  co_return co_await vfs_.directories().sync(directory->watch);
}

}  // namespace lhrs

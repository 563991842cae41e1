#include "fs/fuse/handlers/name_handlers.h"

namespace lhrs {

Task<Status> NameHandlers::answer_entry(Request& request, Task<Result<Inode>> task) {
  CO_LET(const Inode inode, co_await task);
  const fuse_entry_param entry = entry_of(request, inode);
  if (!request.reply(fuse_reply_entry, &entry)) forget(inode.id, 1);
  cache_.after_attributes(inode);
  co_return Ok{};
}

Task<Status> NameHandlers::lookup(Request& request, InodeId directory, std::string name) {
  // A file handle must not lead out of a mounted subdirectory.
  if (directory == cache_.numbers().root() && name == "..") name = ".";
  return answer_entry(request, vfs_.names().lookup(directory, std::move(name), request.who().pid));
}

Task<Status> NameHandlers::lookup_top(Request& request, std::string path) {
  CO_LET(const Inode inode, co_await vfs_.names().lookup_path(std::move(path)));
  fuse_entry_param entry = entry_of(request, inode);
  entry.entry_timeout = 0;
  if (!request.reply(fuse_reply_entry, &entry)) forget(inode.id, 1);
  co_return Ok{};
}

Task<Status> NameHandlers::readlink(Request& request, InodeId id) {
  CO_LET(const Inode inode, co_await vfs_.attributes().get(id));
  request.reply(fuse_reply_readlink, inode.data.target().c_str());
  co_return Ok{};
}

Task<Status> NameHandlers::mknod(Request& request, InodeId directory, std::string name, mode_t mode,
                                 dev_t device) {
  return answer_entry(
      request, vfs_.names().create(request.who(), directory, std::move(name), {mode, device}));
}

Task<Status> NameHandlers::mkdir(Request& request, InodeId directory, std::string name,
                                 mode_t mode) {
  return mknod(request, directory, std::move(name), S_IFDIR | (mode & ALLPERMS), 0);
}

Task<Status> NameHandlers::symlink(Request& request, std::string target, InodeId directory,
                                   std::string name) {
  return answer_entry(request, vfs_.names().create(request.who(), directory, std::move(name),
                                                   {S_IFLNK | ACCESSPERMS, 0, std::move(target)}));
}

Task<Status> NameHandlers::link(Request& request, InodeId id, InodeId directory, std::string name) {
  return answer_entry(request, vfs_.names().link(id, directory, std::move(name)));
}

Task<Status> NameHandlers::unlink(Request& /*request*/, InodeId directory, std::string name) {
  return vfs_.names().remove(directory, std::move(name), false);
}

Task<Status> NameHandlers::rmdir(Request& /*request*/, InodeId directory, std::string name) {
  return vfs_.names().remove(directory, std::move(name), true);
}

Task<Status> NameHandlers::rename(Request& request, InodeId from, std::string name, InodeId to,
                                  std::string new_name, unsigned flags) {
  RenameMode mode = RenameMode::kReplace;
  const unsigned rest = flags & ~RENAME_WHITEOUT;
  if (rest == RENAME_NOREPLACE) {
    mode = RenameMode::kNoReplace;
  } else if (flags == RENAME_EXCHANGE) {
    mode = RenameMode::kExchange;
  } else if (rest != 0) {
    co_return posix(EINVAL);
  }
  co_return co_await vfs_.names().rename(
      from, std::move(name), to, std::move(new_name), mode,
      rest != flags ? std::optional(request.who()) : std::nullopt);
}

}  // namespace lhrs

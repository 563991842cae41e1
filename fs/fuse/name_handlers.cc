#include <sys/statvfs.h>

#include "fs/fuse/adapter.h"
#include "fs/vfs/acl.h"

namespace lhrs {
namespace {

std::optional<pb::Timestamp> time_to_set(bool wanted, bool now, timespec given,
                                         const pb::Timestamp& current) {
  if (!wanted) return std::nullopt;
  if (now) return current;
  pb::Timestamp time;
  time.set_seconds(given.tv_sec);
  time.set_nanoseconds(given.tv_nsec);
  return time;
}

Status answer_value(Request& request, const std::string& value, size_t room) {
  if (room == 0) request.reply(fuse_reply_xattr, value.size());
  if (room != 0 && value.size() > room) return posix(ERANGE);
  request.reply(fuse_reply_buf, value.data(), value.size());
  return Ok{};
}

}  // namespace

fuse_entry_param Adapter::entry_of(const Request& request, const Inode& inode) {
  cache_.note_attributes(inode);
  fuse_entry_param entry = request.entry_of(inode);
  // Programs take a file without blocks for one hole, and a mapping may have filled it.
  if (entry.attr.st_blocks == 0 && entry.attr.st_size > 0 && mappable_.contains(inode.id))
    entry.attr.st_blocks = getpagesize() / S_BLKSIZE;
  return entry;
}

// After the answer, which the kernel would otherwise take for outdated.
void Adapter::drop_changed_pages(const Inode& inode) {
  if (vfs_.changed_while_open(inode)) cache_.start_dropping_pages(inode.id);
}

void Adapter::answer_attributes(Request& request, const Inode& inode) {
  const fuse_entry_param entry = entry_of(request, inode);
  request.reply(fuse_reply_attr, &entry.attr, entry.attr_timeout);
}

void Adapter::forget(InodeId id, uint64_t count) {
  if (vfs_.forget(id, count)) cache_.forget(id);
}

Task<Status> Adapter::answer_entry(Request& request, Task<Result<Inode>> task) {
  CO_LET(const Inode inode, co_await task);
  const fuse_entry_param entry = entry_of(request, inode);
  if (!request.reply(fuse_reply_entry, &entry)) forget(inode.id, 1);
  drop_changed_pages(inode);
  co_return Ok{};
}

Task<Status> Adapter::lookup(Request& request, InodeId directory, std::string name) {
  return answer_entry(request, vfs_.lookup(directory, std::move(name), request.who().pid));
}

Task<Status> Adapter::getattr(Request& request, InodeId id, fuse_file_info /*file*/) {
  CO_LET(const Inode inode, co_await vfs_.attributes(id));
  const bool unchanged = cache_.looks_unchanged(inode);
  // A read of cached pages may follow the answer at once.
  if (unchanged && (vfs_.changed_while_open(inode) || cache_.is_dropping(id)))
    co_await cache_.drop_pages(id);
  answer_attributes(request, inode);
  if (!unchanged) drop_changed_pages(inode);
  co_return Ok{};
}

Task<Status> Adapter::setattr(Request& request, InodeId id, struct stat values, int which,
                              fuse_file_info file) {
  const auto has = [which](int flag) { return (which & flag) != 0; };
  AttributeChanges changes;
  if (has(FUSE_SET_ATTR_MODE)) changes.mode = values.st_mode;
  if (has(FUSE_SET_ATTR_UID)) changes.uid = values.st_uid;
  if (has(FUSE_SET_ATTR_GID)) changes.gid = values.st_gid;
  if (has(FUSE_SET_ATTR_SIZE)) changes.size = values.st_size;
  const pb::Timestamp now = vfs_.now();
  changes.atime =
      time_to_set(has(FUSE_SET_ATTR_ATIME), has(FUSE_SET_ATTR_ATIME_NOW), values.st_atim, now);
  changes.mtime =
      time_to_set(has(FUSE_SET_ATTR_MTIME), has(FUSE_SET_ATTR_MTIME_NOW), values.st_mtim, now);
  if (const auto handle = files_.find(file.fh); handle != files_.end())
    changes.through = handle->second->file;
  if (changes.size || changes.uid || changes.gid) {
    CO_LET(const Inode before, co_await vfs_.attributes(id));
    changes.dropped_bits = changes.size ? request.bits_dropped_by_write(before.data)
                                        : request.bits_dropped_by_chown(before.data);
  }
  CO_LET(const Inode inode, co_await vfs_.set_attributes(id, std::move(changes)));
  answer_attributes(request, inode);
  drop_changed_pages(inode);
  co_return Ok{};
}

Task<Status> Adapter::readlink(Request& request, InodeId id) {
  CO_LET(const Inode inode, co_await vfs_.attributes(id));
  request.reply(fuse_reply_readlink, inode.data.target().c_str());
  co_return Ok{};
}

Task<Status> Adapter::mknod(Request& request, InodeId directory, std::string name, mode_t mode,
                            dev_t device) {
  return answer_entry(request,
                      vfs_.create(request.who(), directory, std::move(name), {mode, device}));
}

Task<Status> Adapter::mkdir(Request& request, InodeId directory, std::string name, mode_t mode) {
  return mknod(request, directory, std::move(name), S_IFDIR | (mode & ALLPERMS), 0);
}

Task<Status> Adapter::symlink(Request& request, std::string target, InodeId directory,
                              std::string name) {
  return answer_entry(request, vfs_.create(request.who(), directory, std::move(name),
                                           {S_IFLNK | ACCESSPERMS, 0, std::move(target)}));
}

Task<Status> Adapter::link(Request& request, InodeId id, InodeId directory, std::string name) {
  return answer_entry(request, vfs_.link(id, directory, std::move(name)));
}

Task<Status> Adapter::unlink(Request& /*request*/, InodeId directory, std::string name) {
  return vfs_.remove(directory, std::move(name), false);
}

Task<Status> Adapter::rmdir(Request& /*request*/, InodeId directory, std::string name) {
  return vfs_.remove(directory, std::move(name), true);
}

Task<Status> Adapter::rename(Request& /*request*/, InodeId from, std::string name, InodeId to,
                             std::string new_name, unsigned flags) {
  RenameMode mode = RenameMode::kReplace;
  if (flags == RENAME_NOREPLACE) {
    mode = RenameMode::kNoReplace;
  } else if (flags == RENAME_EXCHANGE) {
    mode = RenameMode::kExchange;
  } else if (flags != 0) {
    co_return posix(EINVAL);
  }
  co_return co_await vfs_.rename(from, std::move(name), to, std::move(new_name), mode);
}

Task<Status> Adapter::statfs(Request& request, InodeId /*id*/) {
  constexpr uint64_t kUnit = 4 * kKiB;
  CO_LET(const Space space, co_await vfs_.space());
  struct statvfs usage{};
  usage.f_bsize = usage.f_frsize = kUnit;
  usage.f_bfree = usage.f_bavail = usage.f_ffree = usage.f_favail = space.free_bytes / kUnit;
  usage.f_blocks = usage.f_bfree + divide_up(space.used_bytes, kUnit);
  usage.f_files = usage.f_ffree + space.inodes;
  usage.f_namemax = kLongestName;
  request.reply(fuse_reply_statfs, &usage);
  co_return Ok{};
}

Task<Status> Adapter::setxattr(Request& request, InodeId id, std::string name, std::string value,
                               int flags) {
  bool in_group = true;
  if (name == kAccessAcl) {
    CO_LET(const Inode inode, co_await vfs_.attributes(id));
    in_group = request.in_group(inode.data.gid()) || request.may_keep_set_id();
  }
  co_return co_await vfs_.set_extended(id, std::move(name), std::move(value), flags, in_group);
}

Task<Status> Adapter::getxattr(Request& request, InodeId id, std::string name, size_t room) {
  CO_LET(const std::string value, co_await vfs_.get_extended(id, std::move(name)));
  co_return answer_value(request, value, room);
}

Task<Status> Adapter::listxattr(Request& request, InodeId id, size_t room) {
  CO_LET(const Inode inode, co_await vfs_.attributes(id));
  std::string names;
  for (const std::string& name : inode.data.attribute_names()) {
    if (request.who().uid == 0 || !name.starts_with("trusted.")) names += name + '\0';
  }
  co_return answer_value(request, names, room);
}

Task<Status> Adapter::removexattr(Request& /*request*/, InodeId id, std::string name) {
  return vfs_.set_extended(id, std::move(name), std::nullopt, 0, true);
}

Task<Status> Adapter::opendir(Request& request, InodeId id, fuse_file_info file) {
  file.fh = ++last_handle_;
  if (request.reply(fuse_reply_open, &file))
    directories_[file.fh] =
        std::make_shared<OpenDirectory>(DirectoryHandle{id}, vfs_.watch_directory(id));
  co_return Ok{};
}

Task<Status> Adapter::readdir(Request& request, bool plus, size_t room, off_t offset,
                              fuse_file_info file) {
  // A copy, since a listing that was interrupted may still be at work on the handle.
  const std::shared_ptr<OpenDirectory> shared = directories_.at(file.fh);
  DirectoryHandle handle = std::exchange(shared->listing, {shared->listing.id});
  CO_TRY(co_await vfs_.list(handle, offset));
  std::string out(room, '\0');
  size_t used = 0;
  std::vector<Inode> held;
  for (; !handle.entries.empty(); handle.entries.pop_front()) {
    const DirectoryEntry& next = handle.entries.front();
    auto child = plus ? vfs_.listed_child(handle.id, next) : std::nullopt;
    fuse_entry_param entry = child ? entry_of(request, *child) : fuse_entry_param{};
    entry.attr.st_ino = raw(next.inode);
    entry.attr.st_mode |= next.type;
    const auto after = static_cast<off_t>(Vfs::offset_after(next));
    const size_t size = plus ? fuse_add_direntry_plus(nullptr, &out[used], room - used,
                                                      next.name.c_str(), &entry, after)
                             : fuse_add_direntry(nullptr, &out[used], room - used,
                                                 next.name.c_str(), &entry.attr, after);
    if (size > room - used) {
      if (child) forget(child->id, 1);
      break;
    }
    if (child) held.push_back(std::move(*child));
    used += size;
    handle.offset = after;
  }
  if (request.reply(fuse_reply_buf, out.data(), used)) {
    shared->listing = std::move(handle);
    for (const Inode& inode : held) drop_changed_pages(inode);
  } else {
    for (const Inode& inode : held) forget(inode.id, 1);
  }
  co_return Ok{};
}

Task<Status> Adapter::releasedir(Request& /*request*/, InodeId /*id*/, fuse_file_info file) {
  directories_.erase(file.fh);
  co_return Ok{};
}

Task<Status> Adapter::fsyncdir(Request& /*request*/, InodeId /*id*/, int /*data_only*/,
                               fuse_file_info file) {
  const std::shared_ptr<OpenDirectory> directory = directories_.at(file.fh);
  co_return co_await vfs_.sync_directory(directory->watch);
}

}  // namespace lhrs

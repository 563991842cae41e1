#include "fs/fuse/handlers/attribute_handlers.h"

#include <sys/statvfs.h>

#include "fs/fuse/mount_options.h"
#include "fs/metadata/acl.h"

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

}  // namespace

Status answer_value(Request& request, const std::string& value, size_t room) {
  if (room == 0) request.reply(fuse_reply_xattr, value.size());
  if (room != 0 && value.size() > room) return posix(ERANGE);
  request.reply(fuse_reply_buf, value.data(), value.size());
  return Ok{};
}

void AttributeHandlers::answer_attributes(Request& request, const Inode& inode) {
  const fuse_entry_param entry = entry_of(request, inode);
  request.reply(fuse_reply_attr, &entry.attr, entry.attr_timeout);
}

Task<Status> AttributeHandlers::getattr(Request& request, InodeId id, fuse_file_info /*file*/) {
  CO_LET(const Inode inode, co_await vfs_.attributes().get(id));
  const bool checked = co_await cache_.before_attributes(inode);
  answer_attributes(request, inode);
  if (!checked) cache_.after_attributes(inode);
  co_return Ok{};
}

Task<Status> AttributeHandlers::setattr(Request& request, InodeId id, struct stat values, int which,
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
  std::shared_ptr<OpenFile> through = handles_.file_of(file);
  if (changes.size || changes.uid || changes.gid) {
    CO_LET(const Inode before, co_await vfs_.attributes().get(id));
    changes.dropped_bits = changes.size ? request.bits_dropped_by_write(before.data)
                                        : request.bits_dropped_by_chown(before.data);
  }
  CO_LET(const Inode inode,
         co_await vfs_.attributes().set(id, std::move(changes), std::move(through)));
  answer_attributes(request, inode);
  cache_.after_attributes(inode);
  co_return Ok{};
}

Task<Status> AttributeHandlers::statfs(Request& request, InodeId id) {
  constexpr uint64_t kUnit = 4 * kKiB;
  CO_LET(const Space space, co_await vfs_.space().get_at(id));
  struct statvfs usage{};
  usage.f_bsize = usage.f_frsize = kUnit;
  usage.f_bfree = usage.f_bavail = space.free_bytes / kUnit;
  usage.f_ffree = usage.f_favail = space.free_inodes;
  usage.f_blocks = divide_up(space.free_bytes + space.used_bytes, kUnit);
  usage.f_files = usage.f_ffree + space.inodes;
  usage.f_namemax = kLongestName;
  request.reply(fuse_reply_statfs, &usage);
  co_return Ok{};
}

Task<Status> AttributeHandlers::ioctl(Request& request, InodeId /*id*/, unsigned command) {
  if (command != kRemountedReadOnly && command != kRemountedWritable) co_return posix(ENOTTY);
  if (request.who().uid != 0 && request.who().uid != geteuid()) co_return posix(EPERM);
  CO_TRY(co_await vfs_.set_read_only(command == kRemountedReadOnly));
  request.reply(fuse_reply_ioctl, 0, nullptr, 0);
  co_return Ok{};
}

Task<Status> AttributeHandlers::setxattr(Request& request, InodeId id, std::string name,
                                         std::string value, int flags) {
  bool in_group = true;
  if (name == kAccessAcl) {
    CO_LET(const Inode inode, co_await vfs_.attributes().get(id));
    in_group = request.in_group(inode.data.gid()) || request.may_keep_set_id();
  }
  co_return co_await vfs_.attributes().set_extended(
      id, {std::move(name), std::move(value), flags, in_group});
}

Task<Status> AttributeHandlers::getxattr(Request& request, InodeId id, std::string name,
                                         size_t room) {
  CO_LET(const std::string value, co_await vfs_.attributes().get_extended(id, std::move(name)));
  co_return answer_value(request, value, room);
}

Task<Status> AttributeHandlers::listxattr(Request& request, InodeId id, size_t room) {
  CO_LET(const Inode inode, co_await vfs_.attributes().get(id));
  std::string names;
  for (const std::string& name : inode.data.attribute_names()) {
    if (request.who().uid == 0 || !name.starts_with("trusted.")) names += name + '\0';
  }
  co_return answer_value(request, names, room);
}

Task<Status> AttributeHandlers::removexattr(Request& /*request*/, InodeId id, std::string name) {
  return vfs_.attributes().set_extended(id, {std::move(name)});
}

}  // namespace lhrs

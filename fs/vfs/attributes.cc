#include <sys/stat.h>
#include <sys/xattr.h>

#include "fs/vfs/acl.h"
#include "fs/vfs/truncation.h"
#include "fs/vfs/vfs.h"

namespace lhrs {
namespace {

constexpr int kMostTruncations = 16;
constexpr size_t kLargestAttribute = 64 * kKiB;
constexpr size_t kLongestAttributeList = 16 * kKiB;

Task<Status> resize(Operation& operation, InodeId id, pb::Inode& inode, uint64_t size) {
  if (!S_ISREG(inode.mode())) co_return posix(S_ISDIR(inode.mode()) ? EISDIR : EINVAL);
  if (size > kLargestFile) co_return posix(EFBIG);
  // Even at the same size, a write that failed may have left bytes beyond the end.
  if (size < std::max(inode.size(), inode.claimed()) || (size == 0 && inode.reach() > 0) ||
      overtakes_append(operation.client(), inode, size)) {
    CO_TRY(co_await cut_off(operation, id, inode, std::min(size, inode.size())));
  }
  operation.mark_content();
  inode.set_size(size);
  inode.set_data_version(inode.data_version() + 1);
  operation.touch(inode);
  co_return Ok{};
}

Task<Status> change_mode(Operation& operation, InodeId id, pb::Inode& inode, uint32_t mode) {
  inode.set_mode((inode.mode() & S_IFMT) | (mode & ALLPERMS));
  if (!has_attribute(inode, kAccessAcl)) co_return Ok{};
  CO_LET(const Version stored, co_await operation.get(key_of(Kind::kAttribute, id, kAccessAcl)));
  CO_LET(Acl acl, Acl::parse(stored.content ? stored.content->value() : ""));
  acl.set_permissions(mode);
  operation.transaction().put(stored.key, acl.value());
  co_return Ok{};
}

// Clears the value if the mode alone says as much.
Status take_acl(pb::Inode& inode, std::string_view name, std::optional<std::string>& value,
                bool in_group) {
  LET(const Acl acl, Acl::parse(value.value_or("")));
  if (name == kDefaultAcl && !acl.empty() && !S_ISDIR(inode.mode())) return posix(EACCES);
  if (name == kAccessAcl && !acl.empty()) {
    const uint32_t dropped = ACCESSPERMS | (in_group ? 0 : S_ISGID);
    inode.set_mode((inode.mode() & ~dropped) | acl.permissions());
  }
  if (name == kAccessAcl ? !acl.extended() : acl.empty()) value.reset();
  return Ok{};
}

bool is_acl(std::string_view name) { return name == kAccessAcl || name == kDefaultAcl; }

bool is_supported(std::string_view name) {
  return is_acl(name) || name.starts_with("user.") || name.starts_with("trusted.") ||
         name.starts_with("security.");
}

}  // namespace

Task<Result<Inode>> Vfs::attributes(InodeId id) {
  if (const auto removed = removed_.find(id); removed != removed_.end()) {
    co_return Inode{id, removed->second, client_.runtime().now()};
  }
  CO_LET(Inode inode, co_await catalog_.inode(id, Catalog::Freshness::kRecent));
  co_return shown(std::move(inode));
}

Task<Result<Inode>> Vfs::set_attributes(InodeId id, AttributeChanges changes) {
  if (changes.through) CO_TRY(changes.through->usable());
  const auto file = files_.find(id);
  if (changes.atime) access_clock_.forget(id);
  const bool only_times =
      changes.mtime && !changes.size && !changes.mode && !changes.uid && !changes.gid;
  const bool carried = file && only_times && file->carry_times(*changes.mtime, changes.atime);
  // Buffered writes came first, and must not overrule the new size or time later.
  const Status flushed = file && (changes.size || changes.mtime) ? co_await file->flush() : Ok{};
  // Truncating is how room is made. The writer hears of its loss all the same.
  if (!changes.size || !flushed.is(Code::kNoSpace)) CO_TRY(flushed);
  if (carried) co_return co_await attributes(id);
  Inode result{id, {}, client_.runtime().now()};
  CO_TRY(co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    if (file) CO_TRY(file->usable());
    CO_LET(pb::Inode * inode, co_await operation.inode(id));
    if (inode->links() == 0 && !file) co_return posix(ESTALE);
    if (changes.size) CO_TRY(co_await resize(operation, id, *inode, *changes.size));
    const uint32_t mode_before = inode->mode();
    if (changes.mode) CO_TRY(co_await change_mode(operation, id, *inode, *changes.mode));
    inode->set_mode(inode->mode() & ~changes.dropped_bits);
    // As in drop_privileges, since the kernel drops bits this way before a write.
    operation.transaction().sync = (mode_before & ~inode->mode() & (S_ISUID | S_ISGID)) != 0;
    if (changes.uid) inode->set_uid(*changes.uid);
    if (changes.gid) inode->set_gid(*changes.gid);
    if (changes.atime) *inode->mutable_atime() = *changes.atime;
    if (changes.mtime) *inode->mutable_mtime() = *changes.mtime;
    *inode->mutable_ctime() = operation.now();
    operation.transaction().use_reserve = true;
    result.data = *inode;
    co_return Ok{};
  }));
  if (changes.size == 0) catalog_.unsynced().forget_given_up(id);
  if (changes.size) {
    files_.on_written(id, result.data.data_version() - 1);
    if (file) file->note_own_change(result.data.data_version() - 1);
    if (!result.data.truncations().empty()) janitor_.notice(id);
    if (result.data.truncations_size() >= kMostTruncations)
      std::ignore = co_await janitor_.reap_truncations(id);
  }
  co_return shown(std::move(result));
}

Task<Status> Vfs::drop_privileges(InodeId id, uint32_t bits) {
  return catalog_.run([id, bits](Operation& operation) -> Task<Status> {
    CO_LET(pb::Inode * inode, co_await operation.inode(id));
    inode->set_mode(inode->mode() & ~bits);
    auto& names = *inode->mutable_attribute_names();
    if (const auto name = std::ranges::find(names, kCapabilities); name != names.end()) {
      names.erase(name);
      CO_LET(const Version stored,
             co_await operation.get(key_of(Kind::kAttribute, id, kCapabilities)));
      operation.transaction().erase(stored.key);
    }
    *inode->mutable_ctime() = operation.now();
    operation.transaction().use_reserve = true;
    // A power cut must not keep the write and bring the privileges back.
    operation.transaction().sync = true;
    co_return Ok{};
  });
}

Task<Result<std::string>> Vfs::get_extended(InodeId id, std::string name) {
  if (!is_supported(name)) co_return posix(EOPNOTSUPP);
  // The kernel asks for an attribute that is not there at every write.
  CO_LET(const Inode inode, co_await attributes(id));
  if (!has_attribute(inode.data, name)) co_return posix(ENODATA);
  CO_LET(const Version stored, co_await catalog_.get(key_of(Kind::kAttribute, id, name)));
  if (!stored.content) co_return posix(ENODATA);
  co_return stored.content->value();
}

Task<Status> Vfs::set_extended(InodeId id, std::string name, std::optional<std::string> value,
                               int flags, bool in_group) {
  if (!is_supported(name)) co_return posix(EOPNOTSUPP);
  if (name.size() > kLongestName) co_return posix(ERANGE);
  if (value && value->size() > kLargestAttribute) co_return posix(E2BIG);
  co_return co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    CO_LET(pb::Inode * inode, co_await operation.inode(id));
    const bool exists = has_attribute(*inode, name);
    if (exists && (flags & XATTR_CREATE) != 0) co_return posix(EEXIST);
    if (!exists && !is_acl(name) && (!value || (flags & XATTR_REPLACE) != 0))
      co_return posix(ENODATA);
    std::optional<std::string> next = value;
    if (is_acl(name)) CO_TRY(take_acl(*inode, name, next, in_group));
    const Key key = key_of(Kind::kAttribute, id, name);
    CO_TRY(co_await (exists ? operation.get(key) : operation.get_rare(key)));
    auto& names = *inode->mutable_attribute_names();
    if (next) {
      if (!exists) names.Add(std::string(name));
      size_t listed = 0;
      for (const std::string& other : names) listed += other.size() + 1;
      if (listed > kLongestAttributeList) co_return posix(ENOSPC);
      operation.transaction().put(key, std::move(*next));
    } else if (exists) {
      names.erase(std::ranges::find(names, name));
      operation.transaction().erase(key);
      operation.transaction().sync = name == kCapabilities;
      operation.transaction().use_reserve = true;
    }
    *inode->mutable_ctime() = operation.now();
    co_return Ok{};
  });
}

}  // namespace lhrs

#include "fs/operations/set_attributes.h"

#include <sys/stat.h>

#include "fs/metadata/acl.h"
#include "fs/metadata/truncation.h"

namespace lhrs {
namespace {

Task<Status> resize(Operation& operation, InodeId id, pb::Inode& inode, uint64_t size) {
  if (!S_ISREG(inode.mode())) co_return posix(S_ISDIR(inode.mode()) ? EISDIR : EINVAL);
  if (size > kLargestFile) co_return posix(EFBIG);
  // Even at the same size, a write that failed may have left bytes beyond the end. A first block
  // needs no reach, and its writer may have died.
  const bool may_have_blocks =
      inode.reach() > 0 ||
      (inode.data_version() == 0 && inode.delegation().mount() != operation.client().id());
  if (size < std::max(inode.size(), inode.claimed()) || (size == 0 && may_have_blocks) ||
      overtakes_append(operation.client(), inode, size)) {
    CO_TRY(co_await cut_off(operation, id, inode, std::min(size, inode.size())));
  }
  if (size < inode.head().length()) {
    CO_LET(const Bytes head, size == 0 ? Bytes() : co_await operation.head(id));
    operation.set_head(id, head.slice(0, size));
  }
  // The next content may be large.
  if (size == 0) inode.clear_head();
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

}  // namespace

Task<Result<pb::Inode>> set_attributes(Operation& operation, InodeId id,
                                       const AttributeChanges& changes) {
  CO_LET(pb::Inode * inode, co_await operation.inode(id));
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
  if (changes.size) operation.delegate(id);
  co_return *inode;
}

Task<Status> drop_privileges(Operation& operation, InodeId id, uint32_t bits) {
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
}

}  // namespace lhrs

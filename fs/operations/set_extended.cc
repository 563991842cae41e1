#include "fs/operations/set_extended.h"

#include <sys/stat.h>
#include <sys/xattr.h>

#include "fs/metadata/acl.h"

namespace lhrs {
namespace {

constexpr size_t kLongestAttributeList = 16 * kKiB;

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

}  // namespace

bool is_supported_attribute(std::string_view name) {
  return is_acl(name) || name.starts_with("user.") || name.starts_with("trusted.") ||
         name.starts_with("security.");
}

Task<Status> set_extended(Operation& operation, InodeId id, const ExtendedChange& change) {
  const auto& [name, value, flags, in_group] = change;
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
    operation.transaction().sync |= name == kCapabilities;
    operation.transaction().use_reserve = true;
  }
  *inode->mutable_ctime() = operation.now();
  co_return Ok{};
}

}  // namespace lhrs

#include "fs/metadata/acl.h"

#include <linux/posix_acl.h>

#include <cerrno>
#include <map>

namespace lhrs {
namespace {

// Little-endian: a version, then entries of tag (2 bytes), permissions (2) and id (4).
constexpr size_t kHeaderSize = 4;
constexpr size_t kEntrySize = 8;
constexpr char kVersion = 2;
constexpr size_t kPlainEntries = 3;

}  // namespace

Result<Acl> Acl::parse(std::string value) {
  if (value.empty()) return Acl({});
  if (value.size() % kEntrySize != kHeaderSize || value.front() != kVersion) return posix(EINVAL);
  Acl acl(std::move(value));
  if (!acl.empty() && acl.classes().size() != kPlainEntries) return posix(EINVAL);
  return acl;
}

bool Acl::empty() const { return value_.size() <= kHeaderSize; }
bool Acl::extended() const { return value_.size() > kHeaderSize + kPlainEntries * kEntrySize; }

std::vector<Acl::Class> Acl::classes() const {
  std::map<int, size_t> by_tag;
  for (size_t at = kHeaderSize; at < value_.size(); at += kEntrySize) by_tag[value_[at]] = at + 2;
  const int group_class = by_tag.contains(ACL_MASK) ? ACL_MASK : ACL_GROUP_OBJ;
  std::vector<Class> classes;
  for (const auto& [tag, shift] : {std::pair(ACL_USER_OBJ, 6), {group_class, 3}, {ACL_OTHER, 0}}) {
    if (by_tag.contains(tag)) classes.push_back({by_tag[tag], shift});
  }
  return classes;
}

uint32_t Acl::permissions() const {
  uint32_t mode = 0;
  for (const auto& [offset, shift] : classes()) mode |= (value_[offset] & 7U) << shift;
  return mode;
}

void Acl::set_permissions(uint32_t mode) {
  for (const auto& [offset, shift] : classes())
    value_[offset] = static_cast<char>(mode >> shift & 7U);
}

}  // namespace lhrs

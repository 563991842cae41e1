#pragma once

#include "fs/metadata/operation.h"

namespace lhrs {

struct ExtendedChange {
  std::string name;
  std::optional<std::string> value;  // without one, the attribute is removed
  int flags = 0;                     // of setxattr
  bool in_group = true;              // the caller is in the inode's group
};

bool is_supported_attribute(std::string_view name);
Task<Status> set_extended(Operation& operation, InodeId id, const ExtendedChange& change);

}  // namespace lhrs

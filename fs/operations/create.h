#pragma once

#include "fs/metadata/operation.h"

namespace lhrs {

struct Credentials {
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint32_t pid = 0;
  uint32_t umask = 0;
};

struct NewInode {
  uint32_t mode = 0;
  uint64_t device = 0;
  std::string target;
};

Task<Result<pb::Inode>> create_inode(Operation& operation, const Credentials& who,
                                     InodeId directory, std::string_view name, InodeId id,
                                     const NewInode& wanted);
// Checks that the name is free, and marks the directory as changed. Returns its inode.
Task<Result<pb::Inode*>> claim_name(Operation& operation, InodeId directory, std::string_view name);

}  // namespace lhrs

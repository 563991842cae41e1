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
                                     const NamePlace& place, InodeId id, const NewInode& wanted);
// For O_TMPFILE: an orphan, which `link` can give its first name.
Task<Result<pb::Inode>> create_unnamed(Operation& operation, const Credentials& who,
                                       InodeId directory, InodeId id, uint32_t mode);

// Checks that the name is free, and marks its directory or shard as changed. Returns that inode.
Task<Result<pb::Inode*>> claim_name(Operation& operation, const NamePlace& place);

}  // namespace lhrs

#pragma once

#include "fs/metadata/operation.h"

namespace lhrs {

// Gives the inode one more name.
Task<Result<pb::Inode>> link_inode(Operation& operation, InodeId id, InodeId directory,
                                   std::string_view name);

}  // namespace lhrs

#pragma once

#include "fs/metadata/operation.h"

namespace lhrs {

// Gives the inode one more name.
Task<Result<pb::Inode>> link_inode(Operation& operation, InodeId id, const NamePlace& place,
                                   bool is_open);

}  // namespace lhrs

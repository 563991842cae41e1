#pragma once

#include "fs/metadata/operation.h"

namespace lhrs {

// Gives an inode without a name one in /lost+found. A shard becomes a directory of its own.
Task<Status> adopt(Operation& operation, InodeId id);

}  // namespace lhrs

#pragma once

#include "fs/metadata/operation.h"

namespace lhrs {

// If the volume has a trash: records the name that the inode has just lost, in the same write.
void keep_in_trash(Operation& operation, const NamePlace& place, const pb::Inode& parent,
                   InodeId id, pb::Inode& inode);
// Gives the name up for good. True if that leaves a file to the Reclaimer.
Task<Result<bool>> purge_name(Operation& operation, const Key& trashed);
// Gives the inode this name in its place. ESTALE if it has left the trash.
Task<Result<pb::Inode>> restore_name(Operation& operation, const Key& trashed,
                                     const NamePlace& place);

}  // namespace lhrs

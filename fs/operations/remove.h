#pragma once

#include "fs/metadata/operation.h"

namespace lhrs {

struct Unlinked {
  Inode inode;
  // It is a regular file without a name now, and has a job for the Reclaimer.
  bool orphaned = false;
};

// `unlink` and `rmdir`.
Task<Result<Unlinked>> remove_name(Operation& operation, const NamePlace& place, bool is_directory);
// Takes one name from the inode. The caller erases or replaces the entry.
Task<Result<Unlinked>> unlink_inode(Operation& operation, InodeId id, const NamePlace& place);
// Erases an orphan, or leaves it to the Reclaimer. True for a regular file, which it always leaves.
Task<Result<bool>> discard(Operation& operation, InodeId id);

}  // namespace lhrs

#pragma once

#include "fs/metadata/catalog.h"

namespace lhrs {

// It has one block at most, and nothing else that the erasing of its inode would leave.
inline bool is_small_orphan(const pb::Inode& inode) {
  return S_ISREG(inode.mode()) && inode.reach() <= 1 && inode.attribute_names().empty();
}

// With one synced write for each bucket of their blocks, and one write for all their other records.
// They must have one hash, have lost their names on disk, and be open nowhere.
// Returns those that are gone, since a bucket that does not answer holds up only its own.
Task<Result<std::vector<InodeId>>> delete_small_orphans(Catalog& catalog,
                                                        std::vector<Inode> orphans);

}  // namespace lhrs

#pragma once

#include "fs/metadata/operation.h"

// A truncation starts a new generation of the file's blocks. Writes that are under way notice that
// when they come to the inode, and start again.
namespace lhrs {

// Hides all that the blocks hold from `size` on, and cancels the appends that are under way there.
Task<Status> cut_off(Operation& operation, InodeId id, pb::Inode& inode, uint64_t size);
// Whether a truncation since that generation may have taken bytes before `end`.
bool was_cut(const pb::Inode& inode, uint64_t generation, uint64_t end);
// Whether giving the file this size must cut off an append that is under way, which could otherwise
// land on what is written there later.
bool overtakes_append(const Client& client, const pb::Inode& inode, uint64_t size);

}  // namespace lhrs

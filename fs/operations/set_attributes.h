#pragma once

#include <sys/stat.h>

#include "fs/metadata/operation.h"

namespace lhrs {

struct AttributeChanges {
  std::optional<uint32_t> mode;
  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::optional<uint64_t> size;
  std::optional<pb::Timestamp> atime;
  std::optional<pb::Timestamp> mtime;
  uint32_t dropped_bits = 0;  // of the mode, whether that is set or not
};

// For an inode without an ACL.
inline void set_owner_and_mode(pb::Inode& inode, const AttributeChanges& changes) {
  if (changes.mode) inode.set_mode((inode.mode() & S_IFMT) | (*changes.mode & ALLPERMS));
  if (changes.uid) inode.set_uid(*changes.uid);
  if (changes.gid) inode.set_gid(*changes.gid);
}

// `chmod`, `chown`, `truncate` and `utimens`.
Task<Result<pb::Inode>> set_attributes(Operation& operation, InodeId id,
                                       const AttributeChanges& changes);
// Clears these bits of the mode, and the file's capabilities.
Task<Status> drop_privileges(Operation& operation, InodeId id, uint32_t bits);

}  // namespace lhrs

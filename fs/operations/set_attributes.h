#pragma once

#include "fs/metadata/catalog.h"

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

// `chmod`, `chown`, `truncate` and `utimens`.
Task<Result<pb::Inode>> set_attributes(Operation& operation, InodeId id,
                                       const AttributeChanges& changes);
// Clears these bits of the mode, and the file's capabilities.
Task<Status> drop_privileges(Operation& operation, InodeId id, uint32_t bits);

}  // namespace lhrs

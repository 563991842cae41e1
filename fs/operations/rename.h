#pragma once

#include "fs/operations/create.h"
#include "fs/operations/remove.h"

namespace lhrs {

enum class RenameMode : uint8_t { kReplace, kNoReplace, kExchange };

struct Rename {
  NamePlace from;
  NamePlace to;
  RenameMode mode{};
  // Puts the content of a file on disk, before it takes another's name.
  std::function<Task<Status>(const pb::Entry&)> secure;
  // For overlayfs: the inode and the owner of a device 0:0 that takes the old name.
  std::optional<std::pair<InodeId, Credentials>> whiteout;
};

struct Renamed {
  std::vector<Inode> moved;
  std::optional<Unlinked> replaced;
};

Task<Result<Renamed>> rename_entry(Operation& operation, const Rename& rename);

}  // namespace lhrs

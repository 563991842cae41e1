#pragma once

#include <vector>

#include "common/runtime/real/posix.h"

namespace lhrs {

struct MountEntry {
  Path point;
  std::string source;
  dev_t device = 0;
  bool ours = false;
};

// Never touches a mount, so it also works with one that is dead or stuck.
std::vector<MountEntry> list_mounts();
std::optional<MountEntry> mount_at(const Path& point);
// Absolute and without links, even if the path is a dead mount.
Path resolve(const Path& path);

// The process behind the mount has ended.
bool is_dead(const MountEntry& mount);
// A lazy unmount works on a mount that is in use.
Status unmount(const Path& point, bool lazy);
// Checks what mounting there needs, and removes a dead mount of ours.
Status prepare_mount_point(const Path& point);

}  // namespace lhrs

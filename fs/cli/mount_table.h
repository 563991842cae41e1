#pragma once

#include <functional>
#include <vector>

#include "common/runtime/real/posix.h"

namespace lhrs {

struct MountEntry {
  Path point;
  std::string source;
  dev_t device = 0;
  bool ours = false;
  bool whole = true;  // not a bind mount of one folder or file
  std::string type;
  int id = 0;
  int parent = 0;      // the mount that this one lies on
  int peer_group = 0;  // what is mounted on one member appears on all; 0 for none
};

// Never touches a mount, so it also works with one that is dead or stuck.
std::vector<MountEntry> list_mounts();
// The mount that the path leads to. Others may lie hidden beneath it, or beneath a parent folder.
std::optional<MountEntry> mount_at(const Path& point);
// Absolute and without links, even if the path is a dead mount.
Path resolve(const Path& path);

// The process behind the mount has ended.
bool is_dead(const MountEntry& mount);
// A lazy unmount works on a mount that is in use.
Status unmount(const Path& point, bool lazy);
// Removes each lhrsfs mount whose source passes the test, and nothing else.
Status unmount_all(const std::function<bool(const std::string& source)>& is_meant);
// Whether a mount at the point would cover the path. Both are resolved.
bool would_hide(const Path& point, const Path& path);
// Checks what mounting there needs, and removes dead mounts of ours. A live mount of a whole
// volume is refused. Any other mount stays, and will lie beneath the new one.
Status prepare_mount_point(const Path& point);

}  // namespace lhrs

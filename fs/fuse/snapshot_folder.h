#pragma once

#include "fs/fuse/tree.h"

namespace lhrs {

// `.snapshots`, which exists only in the mount, and the trees of the snapshots that are in use. A
// real folder of that name comes first, and then shows a snapshot for each name that it lacks.
class SnapshotFolder {
 public:
  // `subdir` is the path that the mount has as its root.
  SnapshotFolder(RealRuntime& runtime, Tree& live, std::string subdir)
      : runtime_(runtime), live_(live), client_(live.vfs().client()), subdir_(std::move(subdir)) {}

  // Null if the kernel has no such node. The tree lasts while the pointer does.
  std::shared_ptr<Tree> tree_of(uint64_t node);
  void close_unused();

  // A lookup in the live tree must go through `lookup_beside`.
  bool may_concern(InodeId directory, std::string_view name) const;
  Task<Status> lookup_beside(Request& request, InodeId directory, std::string name);

  // For requests on the folder itself.
  Task<Status> lookup(Request& request, InodeId folder, std::string name);
  Task<Status> getattr(Request& request, InodeId folder, fuse_file_info file);
  Task<Status> opendir(Request& request, InodeId folder, fuse_file_info file);
  Task<Status> readdir(Request& request, InodeId folder, bool plus, size_t room, off_t offset,
                       fuse_file_info file);
  Task<Status> statfs(Request& request, InodeId folder);
  Task<Status> getxattr(Request& request, InodeId folder, std::string name, size_t room);
  Task<Status> listxattr(Request& request, InodeId folder, size_t room);

 private:
  struct Opened;

  const pb::Volume& volume() const { return client_.locator().map().volume(); }
  fuse_entry_param own_entry() const;
  Task<> refresh_map();

  RealRuntime& runtime_;
  Tree& live_;
  Client& client_;
  std::string subdir_;
  std::map<uint64_t, std::shared_ptr<Tree>> trees_;  // by era
  Time next_refresh_;
};

}  // namespace lhrs

#pragma once

#include "fs/fuse/handlers/handlers.h"

namespace lhrs {

// Open directories.
class DirectoryHandlers : public Handlers {
 public:
  using Handlers::Handlers;

  Task<Status> opendir(Request& request, InodeId id, fuse_file_info file);
  Task<Status> readdir(Request& request, bool plus, size_t room, off_t offset, fuse_file_info file);
  Task<Status> releasedir(Request& request, InodeId id, fuse_file_info file);
  Task<Status> fsyncdir(Request& request, InodeId id, int data_only, fuse_file_info file);

 private:
  struct OpenDirectory {
    DirectoryHandle listing;
    UnsyncedWrites::Watch watch;
  };

  std::unordered_map<uint64_t, std::shared_ptr<OpenDirectory>> directories_;
};

}  // namespace lhrs

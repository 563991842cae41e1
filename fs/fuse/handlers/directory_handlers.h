#pragma once

#include "fs/fuse/handlers/handlers.h"

namespace lhrs {

// The answer to one `readdir`.
class DirectoryBuffer {
 public:
  DirectoryBuffer(size_t room, bool plus) : bytes_(room, '\0'), plus_(plus) {}

  // False if it does not fit.
  bool add(const std::string& name, const fuse_entry_param& entry, off_t after);
  bool send(Request& request) { return request.reply(fuse_reply_buf, bytes_.data(), used_); }

 private:
  std::string bytes_;
  size_t used_ = 0;
  bool plus_;
};

// Open directories.
class DirectoryHandlers : public Handlers {
 public:
  using Handlers::Handlers;

  Task<Status> opendir(Request& request, InodeId id, fuse_file_info file);
  Task<Status> readdir(Request& request, InodeId id, bool plus, size_t room, off_t offset,
                       fuse_file_info file);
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

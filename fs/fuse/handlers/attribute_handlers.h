#pragma once

#include "fs/fuse/handlers/handlers.h"

namespace lhrs {

// Without room, the caller asks only for its size.
Status answer_value(Request& request, const std::string& value, size_t room);

// The attributes of inodes and of the volume.
class AttributeHandlers : public Handlers {
 public:
  using Handlers::Handlers;

  Task<Status> getattr(Request& request, InodeId id, fuse_file_info file);
  Task<Status> setattr(Request& request, InodeId id, struct stat values, int which,
                       fuse_file_info file);
  Task<Status> statfs(Request& request, InodeId id);
  Task<Status> ioctl(Request& request, InodeId id, unsigned command);
  Task<Status> setxattr(Request& request, InodeId id, std::string name, std::string value,
                        int flags);
  Task<Status> getxattr(Request& request, InodeId id, std::string name, size_t room);
  Task<Status> listxattr(Request& request, InodeId id, size_t room);
  Task<Status> removexattr(Request& request, InodeId id, std::string name);

 private:
  void answer_attributes(Request& request, const Inode& inode);
};

}  // namespace lhrs

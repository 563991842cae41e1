#pragma once

#include "fs/fuse/handlers/handlers.h"

namespace lhrs {

// Looking up, making, removing and renaming.
class NameHandlers : public Handlers {
 public:
  using Handlers::Handlers;

  Task<Status> lookup(Request& request, InodeId directory, std::string name);
  // Answers with the directory at this path, whose name the kernel is not to remember.
  Task<Status> lookup_top(Request& request, std::string path);
  Task<Status> readlink(Request& request, InodeId id);
  Task<Status> mknod(Request& request, InodeId directory, std::string name, mode_t mode,
                     dev_t device);
  Task<Status> mkdir(Request& request, InodeId directory, std::string name, mode_t mode);
  Task<Status> symlink(Request& request, std::string target, InodeId directory, std::string name);
  Task<Status> link(Request& request, InodeId id, InodeId directory, std::string name);
  Task<Status> unlink(Request& request, InodeId directory, std::string name);
  Task<Status> rmdir(Request& request, InodeId directory, std::string name);
  Task<Status> rename(Request& request, InodeId from, std::string name, InodeId to,
                      std::string new_name, unsigned flags);

 private:
  Task<Status> answer_entry(Request& request, Task<Result<Inode>> task);
};

}  // namespace lhrs

#pragma once

#include "fs/fuse/handlers/handlers.h"

namespace lhrs {

// `fcntl` locks and `flock`. A call that must wait asks again and again.
class LockHandlers : public Handlers {
 public:
  using Handlers::Handlers;

  Task<Status> getlk(Request& request, InodeId id, fuse_file_info file, struct flock range);
  Task<Status> setlk(Request& request, InodeId id, fuse_file_info file, struct flock range,
                     int wait);
  Task<Status> flock(Request& request, InodeId id, fuse_file_info file, int operation);

 private:
  Task<Status> take_lock(Request& request, Handle handle, LockRequest lock, bool wait);
};

}  // namespace lhrs

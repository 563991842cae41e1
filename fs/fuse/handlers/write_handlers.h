#pragma once

#include "fs/fuse/handlers/handlers.h"

namespace lhrs {

// Changing and syncing regular files.
class WriteHandlers : public Handlers {
 public:
  using Handlers::Handlers;

  Task<Status> write(Request& request, InodeId id, Bytes bytes, off_t offset, fuse_file_info file);
  Task<Status> flush(Request& request, InodeId id, fuse_file_info file);
  Task<Status> fsync(Request& request, InodeId id, int data_only, fuse_file_info file);
  Task<Status> fallocate(Request& request, InodeId id, int mode, off_t offset, off_t length,
                         fuse_file_info file);

 private:
  // Returns the inode as it was.
  Task<Result<Inode>> drop_privileges(Request& request, const FileHandle& handle);
  Task<Status> write_back(Request& request, Handle handle, Bytes bytes, off_t offset);

  // The last write-back of each file that is not answered yet, with its size.
  std::map<InodeId, std::pair<Request*, size_t>> held_writes_;
};

}  // namespace lhrs

#pragma once

#include "fs/fuse/handlers/handlers.h"

namespace lhrs {

// Opening, reading and closing regular files.
class FileHandlers : public Handlers {
 public:
  using Handlers::Handlers;

  Task<Status> open(Request& request, InodeId id, fuse_file_info file);
  Task<Status> create(Request& request, InodeId directory, std::string name, mode_t mode,
                      fuse_file_info file);
  Task<Status> tmpfile(Request& request, InodeId directory, mode_t mode, fuse_file_info file);
  Task<Status> read(Request& request, InodeId id, size_t size, off_t offset, fuse_file_info file);
  Task<Status> release(Request& request, InodeId id, fuse_file_info file);
  Task<Status> lseek(Request& request, InodeId id, off_t offset, int whence, fuse_file_info file);

 private:
  void answer_created(Request& request, const Inode& inode, fuse_file_info file);
  Task<Result<uint64_t>> seek_data(FileHandle& handle, uint64_t offset);
  Task<Result<uint64_t>> seek_hole(FileHandle& handle, uint64_t offset);
};

}  // namespace lhrs

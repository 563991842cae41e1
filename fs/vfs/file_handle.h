#pragma once

#include "fs/data/file_reader.h"

namespace lhrs {

// It changes with all that `stat` shows, but for the access time.
using FileState = std::tuple<uint64_t, uint64_t, int64_t, uint32_t>;
inline FileState state_of(const pb::Inode& inode) {
  return {inode.data_version(), inode.size(), inode.ctime().seconds(), inode.ctime().nanoseconds()};
}

// One `open` of a regular file.
struct FileHandle {
  FileHandle(std::shared_ptr<OpenFile> opened, bool read_ahead)
      : file(std::move(opened)),
        reader(*file, read_ahead),
        losses_seen(file->losses()),
        watch(file->table().catalog.unsynced().watch(file->id())) {}

  std::shared_ptr<OpenFile> file;
  FileReader reader;
  uint64_t losses_seen;
  UnsyncedWrites::Watch watch;
  bool keeps_access_time = false;
  // The content may differ from what the caller has cached.
  bool changed = true;
  // As the open found them.
  uint64_t size = 0;
  FileState state;
  bool all_hole = false;
  int flags = 0;
  bool closed_once = false;
};

}  // namespace lhrs

#pragma once

#include "fs/fuse/request.h"

namespace lhrs {

// The open files, by the numbers that the kernel knows them under.
class HandleTable {
 public:
  using Handle = std::shared_ptr<FileHandle>;

  // Also tells the kernel, through `file`, how to use its pages for this handle.
  void keep(Handle handle, fuse_file_info& file);
  Handle take(const fuse_file_info& file);
  Handle at(const fuse_file_info& file) const { return handles_.at(file.fh); }
  // Null if the request came without a descriptor.
  std::shared_ptr<OpenFile> file_of(const fuse_file_info& file) const;
  // A mapping may have dirtied its pages.
  bool may_be_mapped(InodeId id) const { return mappable_.contains(id); }
  // Directories take their numbers from here too, so that no two handles share one.
  uint64_t next_number() { return ++last_number_; }

 private:
  uint64_t last_number_ = 0;
  std::unordered_map<uint64_t, Handle> handles_;
  std::multiset<InodeId> mappable_;  // once for each handle that can write and read
};

}  // namespace lhrs

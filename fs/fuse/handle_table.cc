#include "fs/fuse/handle_table.h"

namespace lhrs {

void HandleTable::keep(Handle handle, fuse_file_info& file) {
  file.fh = next_number();
  // Through the page cache, an append would arrive in pieces. But only there can a file be mapped.
  file.direct_io = (file.flags & (O_ACCMODE | O_APPEND)) == (O_WRONLY | O_APPEND) ? 1 : 0;
  file.keep_cache = handle->changed ? 0 : 1;
  if ((handle->flags & O_ACCMODE) == O_RDWR) mappable_.insert(handle->file->id());
  handles_[file.fh] = std::move(handle);
}

HandleTable::Handle HandleTable::take(const fuse_file_info& file) {
  Handle handle = std::move(handles_.extract(file.fh).mapped());
  if ((handle->flags & O_ACCMODE) == O_RDWR) mappable_.erase(mappable_.find(handle->file->id()));
  return handle;
}

std::shared_ptr<OpenFile> HandleTable::file_of(const fuse_file_info& file) const {
  const auto handle = handles_.find(file.fh);
  return handle == handles_.end() ? nullptr : handle->second->file;
}

}  // namespace lhrs

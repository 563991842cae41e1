#include "fs/fuse/handlers/handlers.h"

namespace lhrs {

fuse_entry_param Handlers::entry_of(const Request& request, const Inode& inode) {
  cache_.note_attributes(inode);
  fuse_entry_param entry = request.entry_of(inode);
  entry.ino = cache_.numbers().node(inode.id);
  entry.attr.st_ino = cache_.numbers().shown(inode.id);
  // The kernel would keep a directory dead that it has seen removed.
  entry.generation = inode.data.incarnation();
  // Programs take a file without blocks for one hole, and a mapping may have filled it.
  if (entry.attr.st_blocks == 0 && entry.attr.st_size > 0 && handles_.may_be_mapped(inode.id))
    entry.attr.st_blocks = getpagesize() / S_BLKSIZE;
  return entry;
}

void Handlers::forget(InodeId id, uint64_t count) {
  if (vfs_.held().forget(id, count)) cache_.forget(id);
}

}  // namespace lhrs

#pragma once

#include "fs/fuse/handle_table.h"
#include "fs/fuse/kernel_cache.h"

namespace lhrs {

// The base of each class that answers one kind of the kernel's requests. A handler that has not
// answered when it ends is answered with its status.
class Handlers {
 public:
  Handlers(Vfs& vfs, KernelCache& cache, HandleTable& handles)
      : vfs_(vfs), cache_(cache), handles_(handles) {}

  void forget(InodeId id, uint64_t count);

 protected:
  using Handle = HandleTable::Handle;

  // What the kernel is told of an inode.
  fuse_entry_param entry_of(const Request& request, const Inode& inode);

  Vfs& vfs_;
  KernelCache& cache_;
  HandleTable& handles_;
};

}  // namespace lhrs

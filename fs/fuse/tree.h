#pragma once

#include "fs/fuse/handlers/attribute_handlers.h"
#include "fs/fuse/handlers/directory_handlers.h"
#include "fs/fuse/handlers/file_handlers.h"
#include "fs/fuse/handlers/lock_handlers.h"
#include "fs/fuse/handlers/name_handlers.h"
#include "fs/fuse/handlers/write_handlers.h"
#include "fs/fuse/open_file_watch.h"

namespace lhrs {

// One Vfs as the kernel sees it: the mount's own, or that of a snapshot.
class Tree {
 public:
  Tree(RealRuntime& runtime, Vfs& vfs, NodeNumbers numbers)
      : vfs_(vfs), cache_(runtime, vfs, numbers) {
    vfs_.names().collect_writes = [this](InodeId id) {
      return cache_.drop_range(id, 0, handles_.may_be_mapped(id) ? kLargestFile : 0);
    };
  }
  Tree(const Tree&) = delete;
  Tree& operator=(const Tree&) = delete;
  ~Tree() { vfs_.names().collect_writes = nullptr; }

  Vfs& vfs() const { return vfs_; }
  KernelCache& cache() { return cache_; }
  const NodeNumbers& numbers() const { return cache_.numbers(); }
  template <class Kind>
  Kind& handlers() {
    return std::get<Kind>(handlers_);
  }

 private:
  Vfs& vfs_;
  KernelCache cache_;
  OpenFileWatch watch_{vfs_, cache_};
  HandleTable handles_;
  std::tuple<NameHandlers, AttributeHandlers, DirectoryHandlers, FileHandlers, WriteHandlers,
             LockHandlers>
      handlers_{{vfs_, cache_, handles_}, {vfs_, cache_, handles_}, {vfs_, cache_, handles_},
                {vfs_, cache_, handles_}, {vfs_, cache_, handles_}, {vfs_, cache_, handles_}};
};

}  // namespace lhrs

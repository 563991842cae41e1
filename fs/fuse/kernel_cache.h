#pragma once

#include "common/runtime/real/real_runtime.h"
#include "fs/fuse/request.h"

namespace lhrs {

// What the kernel may have cached of regular files, and the means to make it drop that.
class KernelCache {
 public:
  explicit KernelCache(RealRuntime& runtime) : runtime_(runtime), changed_(runtime) {}
  void attach(fuse_session* session) { session_ = session; }

  void note_attributes(const Inode& inode);
  // The kernel drops a file's pages by itself only if it is told another size or mtime.
  bool looks_unchanged(const Inode& inode) const;
  bool knows_more_than(InodeId id, uint64_t size) const;
  void note_write(InodeId id, uint64_t end, bool through_pages);
  void forget(InodeId id) { files_.erase(id); }

  // Around a read that fills pages. If that came up short of the size that the kernel knows, the
  // kernel pads it with zeros, and corrects the size only if nothing else has touched the inode
  // meanwhile. False if the read had better fail, so that the kernel asks again for one page.
  void begin_read(InodeId id);
  bool may_answer_read(InodeId id, uint64_t offset, size_t asked, size_t found);
  void end_read(InodeId id);

  // For a file that has changed. It lets reads end first that it could cause to be padded.
  Task<> drop_all(InodeId id, uint64_t size);
  void drop_attributes(InodeId id);
  // The kernel writes dirty pages back before it drops them. It waits for pages that are locked, so
  // no request that holds one, and no truncation, may wait for these.
  Task<> drop_pages(InodeId id);
  Task<> drop_range(InodeId id, uint64_t from, uint64_t to);
  void start_dropping_pages(InodeId id);
  // Then nobody may be told that its pages are current.
  bool is_dropping(InodeId id) const;

 private:
  struct File {
    uint64_t size = 0;
    pb::Timestamp mtime;
    bool has_pages = false;
    uint32_t reads = 0;
    uint64_t refused_read = UINT64_MAX;
  };

  Task<> invalidate_after_reads(InodeId id, uint64_t size);
  Task<> invalidate(InodeId id, uint64_t from, uint64_t length);
  Task<> await_drops(InodeId id);

  RealRuntime& runtime_;
  fuse_session* session_ = nullptr;
  std::unordered_map<InodeId, File> files_;
  std::set<std::pair<InodeId, uint64_t>> drops_;
  uint64_t last_drop_ = 0;
  Signal changed_;
  Scope tasks_;
};

}  // namespace lhrs

#pragma once

#include "common/runtime/real/real_runtime.h"
#include "fs/fuse/node_numbers.h"
#include "fs/fuse/request.h"

namespace lhrs {

inline constexpr unsigned kRequestsInBackground = 128;

// Keeps the kernel's pages and attributes of regular files right. The Vfs's CacheValidity says
// which are stale; this class knows when they can be dropped, and does so.
class KernelCache {
 public:
  KernelCache(RealRuntime& runtime, Vfs& vfs, NodeNumbers numbers);
  KernelCache(const KernelCache&) = delete;
  KernelCache& operator=(const KernelCache&) = delete;
  ~KernelCache() { vfs_.validity().on_stale = nullptr; }
  void attach(fuse_session* session) { session_ = session; }
  fuse_session* session() const { return session_; }
  const NodeNumbers& numbers() const { return numbers_; }

  void note_attributes(const Inode& inode);
  bool knows_more_than(InodeId id, uint64_t size) const;
  void note_write(InodeId id, uint64_t end, bool through_pages);
  void forget(InodeId id) { files_.erase(id); }

  // Around a read that fills pages. If that came up short of the size that the kernel knows, the
  // kernel pads it with zeros, and corrects the size only if nothing else has touched the inode
  // meanwhile. False if the read had better fail, so that the kernel asks again for one page.
  void begin_read(InodeId id);
  bool may_answer_read(InodeId id, uint64_t offset, size_t asked, size_t found);
  void end_read(InodeId id);

  // The moments at which pages may prove to be stale. The kernel writes dirty pages back before it
  // drops them, and waits for those that are locked. So no request that holds a page, and no
  // truncation, may wait for one of these tasks.
  Task<> before_open(const FileHandle& handle);
  // Around an answer with attributes. The second is needed unless the first was called, and was
  // true.
  Task<bool> before_attributes(const Inode& inode);
  void after_attributes(const Inode& inode);
  Task<> after_lock(InodeId id, bool changed, bool waits);
  // It has landed elsewhere than the kernel thinks.
  void after_misplaced_append(InodeId id);
  Task<> drop_for_direct_io(InodeId id);
  Task<> drop_range(InodeId id, uint64_t from, uint64_t to);
  void drop_attributes(InodeId id);
  bool is_dropping(InodeId id) const;
  bool has_pages(InodeId id) const {
    const auto file = files_.find(id);
    return file != files_.end() && file->second.has_pages;
  }
  void start_dropping_pages(InodeId id);
  // Told when the kernel may begin to read a file's pages without asking.
  std::function<void(InodeId)> on_pages;

 private:
  struct File {
    uint64_t size = 0;
    bool has_pages = false;
    // Unless the kernel has been told of two, in which case it may have kept either.
    std::optional<FileState> only_state;
    uint32_t reads = 0;
    uint64_t refused_read = UINT64_MAX;
  };

  bool has_changed_while_open(const Inode& inode);
  Task<> drop_pages(InodeId id);
  // It lets reads end first that it could cause to be padded.
  Task<> invalidate_after_reads(InodeId id, uint64_t size);
  Task<> invalidate(InodeId id, uint64_t from, uint64_t length);
  Task<> await_drops(InodeId id);

  RealRuntime& runtime_;
  Vfs& vfs_;
  NodeNumbers numbers_;
  fuse_session* session_ = nullptr;
  std::unordered_map<InodeId, File> files_;
  std::set<std::pair<InodeId, uint64_t>> drops_;
  uint64_t last_drop_ = 0;
  unsigned requests_awaiting_drops_ = 0;
  Signal changed_;
  Scope tasks_;
};

}  // namespace lhrs

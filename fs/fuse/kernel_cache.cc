#include "fs/fuse/kernel_cache.h"

namespace lhrs {

KernelCache::KernelCache(RealRuntime& runtime, Vfs& vfs, NodeNumbers numbers)
    : runtime_(runtime), vfs_(vfs), numbers_(numbers), changed_(runtime) {
  vfs_.validity().on_stale = [this](InodeId id) { start_dropping_pages(id); };
}

void KernelCache::note_attributes(const Inode& inode) {
  if (!S_ISREG(inode.data.mode())) return;
  const auto [file, is_new] = files_.try_emplace(inode.id);
  file->second.size = inode.data.size();
  const bool same = is_new || file->second.only_state == state_of(inode.data);
  file->second.only_state = same ? std::optional(state_of(inode.data)) : std::nullopt;
}

bool KernelCache::knows_more_than(InodeId id, uint64_t size) const {
  const auto file = files_.find(id);
  return file != files_.end() && file->second.size > size;
}

void KernelCache::note_write(InodeId id, uint64_t end, bool through_pages) {
  File& file = files_[id];
  file.size = std::max(file.size, end);
  file.has_pages |= through_pages;
  file.only_state.reset();
  if (through_pages) on_pages(id);
}

void KernelCache::begin_read(InodeId id) {
  File& file = files_[id];
  file.has_pages = true;
  ++file.reads;
  on_pages(id);
}

bool KernelCache::may_answer_read(InodeId id, uint64_t offset, size_t asked, size_t found) {
  if (found == asked || !knows_more_than(id, offset + found)) return true;
  File& file = files_.at(id);
  // Several pages are readahead, whose failure no program sees.
  if (std::cmp_greater(asked, getpagesize()) && std::exchange(file.refused_read, offset) != offset)
    return false;
  file.size = offset + found;
  file.refused_read = UINT64_MAX;
  return true;
}

void KernelCache::end_read(InodeId id) {
  if (const auto file = files_.find(id); file != files_.end() && file->second.reads > 0)
    --file->second.reads;
  changed_.notify();
}

Task<> KernelCache::invalidate_after_reads(InodeId id, uint64_t size) {
  const auto drop = drops_.emplace(id, ++last_drop_).first;
  const auto none_is_short = [&] {
    const auto file = files_.find(id);
    return file == files_.end() || file->second.reads == 0 || file->second.size <= size;
  };
  co_await changed_.until(none_is_short, runtime_.now() + kCacheTime);
  drop_attributes(id);
  if (const auto file = files_.find(id);
      file != files_.end() && std::exchange(file->second.has_pages, false)) {
    co_await invalidate(id, 0, 0);
  }
  drops_.erase(drop);
  changed_.notify();
}

// The answer to an open carries no attributes, and a second open may be answered before the kernel
// has acted on the first.
Task<> KernelCache::before_open(const FileHandle& handle) {
  const InodeId id = handle.file->id();
  if (has_pages(id)) on_pages(id);
  const auto file = files_.find(id);
  const bool knows_it = file != files_.end() && !file->second.has_pages &&
                        file->second.reads == 0 && file->second.only_state == handle.state;
  if ((handle.changed && !knows_it) || is_dropping(id)) {
    tasks_.spawn(invalidate_after_reads(id, handle.size));
    co_await await_drops(id);
  } else if ((handle.flags & O_ACCMODE) == O_RDWR && handle.all_hole) {
    drop_attributes(id);
  }
}

bool KernelCache::has_changed_while_open(const Inode& inode) {
  return vfs_.files().is_open(inode.id) && vfs_.validity().revalidate(inode);
}

// The kernel drops a file's pages by itself only if it is told another size. Otherwise a
// read of them may follow the answer at once.
Task<bool> KernelCache::before_attributes(const Inode& inode) {
  const auto file = files_.find(inode.id);
  if (file == files_.end() || file->second.size != inode.data.size()) co_return false;
  if (has_changed_while_open(inode) || is_dropping(inode.id)) co_await drop_pages(inode.id);
  co_return true;
}

// Before the answer, this would have the kernel take that for outdated.
void KernelCache::after_attributes(const Inode& inode) {
  if (has_changed_while_open(inode)) start_dropping_pages(inode.id);
}

Task<> KernelCache::after_lock(InodeId id, bool changed, bool waits) {
  if (changed) {
    drop_attributes(id);
    start_dropping_pages(id);
  }
  if (waits && is_dropping(id)) co_await drop_pages(id);
}

void KernelCache::after_misplaced_append(InodeId id) {
  vfs_.validity().distrust(id);
  drop_attributes(id);
  start_dropping_pages(id);
}

Task<> KernelCache::drop_for_direct_io(InodeId id) {
  start_dropping_pages(id);
  // The reads that it waits for share the kernel's queue with these requests, and must get through.
  if (!is_dropping(id) || requests_awaiting_drops_ >= kRequestsInBackground / 2) co_return;
  ++requests_awaiting_drops_;
  const Finally done([this] { --requests_awaiting_drops_; });
  co_await drop_pages(id);
}

void KernelCache::drop_attributes(InodeId id) {
  fuse_lowlevel_notify_inval_inode(session_, numbers_.node(id), -1, 0);
}

// On another thread, since the kernel may wait for a request that this one has yet to answer.
Task<> KernelCache::invalidate(InodeId id, uint64_t from, uint64_t length) {
  const auto drop = drops_.emplace(id, ++last_drop_).first;
  co_await runtime_.offload([session = session_, node = numbers_.node(id), from, length] {
    fuse_lowlevel_notify_inval_inode(session, node, static_cast<off_t>(from),
                                     static_cast<off_t>(length));
  });
  drops_.erase(drop);
  changed_.notify();
}

Task<> KernelCache::await_drops(InodeId id) {
  const std::pair last(id, last_drop_);
  co_await changed_.until([&] { return drops_.lower_bound({id, 0}) == drops_.upper_bound(last); });
}

void KernelCache::start_dropping_pages(InodeId id) {
  const auto file = files_.find(id);
  if (file != files_.end() && std::exchange(file->second.has_pages, false))
    tasks_.spawn(invalidate(id, 0, 0));
}

Task<> KernelCache::drop_pages(InodeId id) {
  start_dropping_pages(id);
  co_await await_drops(id);
}

Task<> KernelCache::drop_range(InodeId id, uint64_t from, uint64_t to) {
  const auto file = files_.find(id);
  if (from < to && file != files_.end() && file->second.has_pages)
    tasks_.spawn(invalidate(id, from, to - from));
  co_await await_drops(id);
}

bool KernelCache::is_dropping(InodeId id) const {
  const auto drop = drops_.lower_bound({id, 0});
  return drop != drops_.end() && drop->first == id;
}

}  // namespace lhrs

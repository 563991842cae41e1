#include "fs/vfs/held_inodes.h"

namespace lhrs {
namespace {

constexpr size_t kMostToldStale = 64;

}  // namespace

HeldInodes::HeldInodes(const FileTable& files, const AccessClock& access_clock,
                       CacheValidity& validity)
    : files_(files), access_clock_(access_clock), validity_(validity) {
  held_[kRootInode].count = 1;
  validity_.track(kRootInode);
}

Inode HeldInodes::shown(Inode inode) const {
  if (const auto file = files_.find(inode.id)) file->overlay(inode.data);
  access_clock_.overlay(inode);
  // Nothing counts the subdirectories of all shards. Programs know 1 as "unknown".
  if (inode.data.has_shards() && inode.data.links() > 0) inode.data.set_links(1);
  // Until a truncation is reaped, what it cut off still counts as allocated.
  const uint64_t page_size = files_.catalog.client().settings().page_size();
  inode.data.set_allocated(std::min(round_up(inode.data.allocated(), page_size),
                                    round_up(inode.data.size(), page_size)));
  return inode;
}

Inode HeldInodes::hold(Inode inode) {
  Held& held = held_[inode.id];
  ++held.count;
  validity_.track(inode.id);
  held.name_version = inode.data.name_version();
  return shown(std::move(inode));
}

bool HeldInodes::forget(InodeId id, uint64_t count) {
  const auto held = held_.find(id);
  if (held == held_.end()) return true;
  held->second.count -= std::min(count, held->second.count);
  if (held->second.count > 0) return false;
  held_.erase(held);
  removed_.erase(id);
  validity_.forget(id);
  return true;
}

bool HeldInodes::was_renamed(const Inode& inode) {
  const auto held = held_.find(inode.id);
  const uint64_t version = inode.data.name_version();
  return held != held_.end() && std::exchange(held->second.name_version, version) != version;
}

// The kernel looks a name up again only once, so the second answer must do. A file handle has no
// name to look up, and opens no deleted file.
bool HeldInodes::is_stale(const Inode& inode, bool was_open, uint32_t pid) {
  const auto retry = std::ranges::find(retries_, pid, &Retry::pid);
  const bool again = retry != retries_.end();
  const bool looked_up = again && retry->looked_up;
  if (again) retries_.erase(retry);
  const bool moved = was_renamed(inode);
  if (inode.data.links() == 0 && !was_open ? looked_up : again || !moved) return false;
  if (retries_.size() == kMostToldStale) retries_.pop_front();
  if (!again) retries_.push_back({pid});
  return true;
}

void HeldInodes::note_lookup(uint32_t pid, bool found) {
  const auto retry = std::ranges::find(retries_, pid, &Retry::pid);
  if (retry == retries_.end()) return;
  retry->looked_up = true;
  if (!found) retries_.erase(retry);
}

void HeldInodes::note_removed(Inode inode) {
  if (!held_.contains(inode.id)) return;
  inode.data.clear_attribute_names();
  removed_[inode.id] = std::move(inode.data);
}

const pb::Inode* HeldInodes::removed(InodeId id) const {
  const auto found = removed_.find(id);
  return found == removed_.end() ? nullptr : &found->second;
}

}  // namespace lhrs

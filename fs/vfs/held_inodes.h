#pragma once

#include <deque>

#include "fs/data/open_file.h"
#include "fs/metadata/access_times.h"
#include "fs/vfs/cache_validity.h"

namespace lhrs {

// The inodes that the caller has been given and has not forgotten yet, and whether the names by
// which it knows them still hold.
class HeldInodes {
 public:
  HeldInodes(const FileTable& files, const AccessClock& access_clock, CacheValidity& validity);

  // With what this mount has not sent yet.
  Inode shown(Inode inode) const;
  // The same, and it is held once more.
  Inode hold(Inode inode);
  // True if it is held no longer.
  bool forget(InodeId id, uint64_t count);

  bool holds(InodeId id) const { return held_.contains(id); }
  // The root is held from the start.
  bool holds_nothing() const { return held_.size() == 1 && held_.begin()->second.count == 1; }
  // This mount has erased the inode, which the caller can still ask about.
  void note_removed(Inode inode);
  void forget_removal(InodeId id) { removed_.erase(id); }
  const pb::Inode* removed(InodeId id) const;

  // True once after the inode has lost a name.
  bool was_renamed(const Inode& inode);
  // An open by this thread must fail with ESTALE, so that it looks the name up again.
  bool is_stale(const Inode& inode, bool was_open, uint32_t pid);
  void note_lookup(uint32_t pid, bool found);

 private:
  struct Held {
    uint64_t count = 0;
    uint64_t name_version = 0;
  };
  // A thread that was told to look a name up again.
  struct Retry {
    uint32_t pid = 0;
    bool looked_up = false;
  };

  const FileTable& files_;
  const AccessClock& access_clock_;
  CacheValidity& validity_;
  std::unordered_map<InodeId, Held> held_;
  std::map<InodeId, pb::Inode> removed_;
  std::deque<Retry> retries_;
};

}  // namespace lhrs

#pragma once

#include <unordered_map>

#include "fs/metadata/operation.h"

namespace lhrs {

// The one judge of whether the pages that the caller, the kernel, has cached of a file may be kept.
// It remembers the version of the content that they are of.
class CacheValidity {
 public:
  explicit CacheValidity(const Client& client) : client_(client) {}

  // Only an inode that the caller holds can have pages.
  void track(InodeId id) { versions_.try_emplace(id, kUnknown); }
  void forget(InodeId id) { versions_.erase(id); }

  bool is_current(const Inode& inode) const;
  // True if the caller must drop its pages. It is then taken to have done so.
  bool revalidate(const Inode& inode);
  // The caller's own write has taken the content to the next version.
  void note_written(InodeId id, uint64_t from_version);
  // The next `revalidate` is true.
  void distrust(InodeId id);
  void distrust_all();
  // The same, for pages that are wrong although the inode may be the same. `on_stale` is told.
  void note_stale(InodeId id);

  std::function<void(InodeId)> on_stale;

 private:
  static constexpr uint64_t kUnknown = UINT64_MAX;

  const Client& client_;
  std::unordered_map<InodeId, uint64_t> versions_;
};

}  // namespace lhrs

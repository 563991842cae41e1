#include "fs/vfs/cache_validity.h"

namespace lhrs {

bool CacheValidity::is_current(const Inode& inode) const {
  const auto cached = versions_.find(inode.id);
  return cached != versions_.end() && cached->second == inode.data.data_version();
}

bool CacheValidity::revalidate(const Inode& inode) {
  const bool tells = version_tells_content(inode.data, client_.id());
  const bool keeps = tells && is_current(inode);
  if (const auto cached = versions_.find(inode.id); cached != versions_.end())
    cached->second = tells ? inode.data.data_version() : kUnknown;
  return !keeps;
}

void CacheValidity::note_written(InodeId id, uint64_t from_version) {
  const auto cached = versions_.find(id);
  if (cached != versions_.end() && cached->second == from_version) ++cached->second;
}

void CacheValidity::distrust(InodeId id) {
  if (const auto cached = versions_.find(id); cached != versions_.end()) cached->second = kUnknown;
}

void CacheValidity::distrust_all() {
  for (auto& [id, version] : versions_) version = kUnknown;
}

void CacheValidity::note_stale(InodeId id) {
  distrust(id);
  if (on_stale) on_stale(id);
}

}  // namespace lhrs

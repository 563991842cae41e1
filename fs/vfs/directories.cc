#include "fs/vfs/directories.h"

#include <sys/stat.h>

namespace lhrs {

uint64_t Directories::offset_after(const DirectoryEntry& entry) {
  return entry.name == "." || entry.name == ".." ? entry.name.size() : entry_offset(entry.name);
}

Task<Status> Directories::list(DirectoryHandle& handle, uint64_t offset) {
  if (offset != handle.offset || offset == 0) {
    handle.entries.clear();
    handle.offset = UINT64_MAX;
    if (offset < kFirstEntryOffset - 1) {
      CO_LET(const Inode directory, co_await attributes_.get(handle.id));
      if (offset == 0) handle.entries.push_back({".", handle.id, S_IFDIR});
      handle.entries.push_back({"..", InodeId{directory.data.parent()}, S_IFDIR});
      if (const auto stored = catalog_.cached_inode(handle.id)) access_clock_.note_read(*stored);
    }
    handle.next_page = listing_position(offset + 1);
    handle.offset = offset;
  }
  constexpr size_t kEnoughEntries = 3;
  while (handle.entries.size() < kEnoughEntries && !handle.next_page.empty()) {
    CO_LET(auto page, co_await listings_.list(handle.id, handle.next_page));
    files_ahead_.note_listed(page);
    std::ranges::move(page, std::back_inserter(handle.entries));
  }
  co_return Ok{};
}

std::optional<Inode> Directories::listed_child(const DirectoryEntry& entry) {
  auto child = reader_.cached_child(entry, kCacheTime);
  return child ? std::optional(held_.hold(std::move(*child))) : std::nullopt;
}

Task<Status> Directories::sync(UnsyncedWrites::Watch& watch) {
  CO_TRY(co_await catalog_.committer().drain());
  // Other mounts may have made its entries, and the names that lead to it. Under a delegation those
  // came before a write of this mount's own to the same bucket, or were synced as they were made.
  const auto held = catalog_.committer().certain(inode_key(watch.id));
  const auto inode = held ? inode_in(*held, {}) : posix(ESTALE);
  if (!inode || inode->data.has_shards()) CO_TRY(co_await sync_all_names(catalog_.client()));
  CO_TRY(co_await catalog_.unsynced().sync(FileId::kNames));
  CO_TRY(co_await catalog_.unsynced().sync(watch.id));
  const Status written_back = catalog_.committer().queue().report();
  CO_TRY(catalog_.unsynced().report(watch));
  co_return written_back;
}

}  // namespace lhrs

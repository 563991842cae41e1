#include "fs/vfs/ahead/files_ahead.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr size_t kMostListed = 32768;
constexpr size_t kFilesOfAWalk = 3;
constexpr size_t kMostFilesAhead = 64;

}  // namespace

void FilesAhead::note_listed(const std::vector<DirectoryEntry>& entries) {
  if (listed_.size() >= kMostListed) {
    listed_.erase(listed_.begin(), listed_.begin() + kMostListed / 2);
    places_.clear();
    for (size_t place = 0; place < listed_.size(); ++place)
      places_[listed_[place].entry.inode] = place;
  }
  for (const DirectoryEntry& entry : entries) {
    places_[entry.inode] = listed_.size();
    listed_.push_back({entry});
  }
}

std::span<FilesAhead::Listed> FilesAhead::note_use(InodeId id) {
  const auto place = places_.find(id);
  if (place == places_.end() || std::exchange(listed_[place->second].used, true)) return {};
  const Time now = catalog_.client().runtime().now();
  streak_ = std::exchange(used_at_, now) + kCacheTime < now ? 1 : streak_ + 1;
  const auto rest = std::span(listed_).subspan(place->second);
  return rest.first(
      streak_ < kFilesOfAWalk ? 0 : std::min({4 * streak_, kMostFilesAhead, rest.size()}));
}

Task<> FilesAhead::before_reading(InodeId id) {
  const std::span<Listed> ahead = note_use(id);
  // Half a window at a time.
  if (!ahead.empty() && !(ahead.front().fetched && ahead[ahead.size() / 2].fetched)) {
    std::map<uint64_t, std::vector<InodeId>> by_hash;
    for (Listed& next : ahead) {
      if (std::exchange(next.fetched, true)) continue;
      const auto inode = catalog_.cached_inode(next.entry.inode);
      if (inode && !catalog_.heads().find(inode->id, inode->data.head()) &&
          fetching_.size() < 4 * kMostFilesAhead && fetching_.insert(inode->id).second)
        by_hash[hash_of(inode->id)].push_back(inode->id);
    }
    for (auto& [hash, ids] : by_hash) fetches_.spawn(fetch_heads(std::move(ids)));
  }
  while (fetching_.contains(id) && catalog_.delegations().holds(id)) co_await fetched_.wait();
}

Task<> FilesAhead::fetch_heads(std::vector<InodeId> ids) {
  reached("heads fetched ahead");
  std::ignore = co_await catalog_.read_inodes(ids, Catalog::Reading::kWithHeads);
  for (const InodeId id : ids) fetching_.erase(id);
  fetched_.notify();
}

Task<Status> FilesAhead::while_removing(Operation& operation, InodeId id) {
  if (!catalog_.committer().writes_back || !operation.may_guess()) co_return Ok{};
  const std::span<Listed> ahead = note_use(id);
  if (ahead.empty()) co_return Ok{};
  const auto may_queue = [this](const DirectoryEntry& entry) {
    return catalog_.delegations().may_buffer(entry.inode) &&
           catalog_.committer().certain(entry_key(entry.shard, entry.name));
  };
  const InodeId shard = ahead.front().entry.shard;
  if (may_queue(ahead.front().entry) || hash_of(id) != hash_of(shard)) co_return Ok{};
  std::vector<DirectoryEntry> wanted;
  for (const Listed& next : ahead.subspan(1)) {
    if (next.entry.shard != shard || hash_of(next.entry.inode) != hash_of(shard)) continue;
    const auto inode = reader_.cached_child(next.entry, Duration::max());
    if (inode && !may_queue(next.entry) &&
        !catalog_.recaller().is_in_the_way(inode->data, Recaller::Need::kToChange, {}))
      wanted.push_back(next.entry);
  }
  for (const DirectoryEntry& entry : wanted) {
    reached("delegation taken ahead of a removal");
    CO_TRY(co_await operation.get(entry_key(shard, entry.name)));
    CO_TRY(co_await operation.inode(entry.inode));
    operation.delegate(entry.inode);
  }
  co_return Ok{};
}

}  // namespace lhrs

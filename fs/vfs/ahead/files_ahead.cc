#include "fs/vfs/ahead/files_ahead.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr size_t kMostListed = 32768;
constexpr size_t kFilesOfAWalk = 3;
constexpr size_t kFewestFilesAhead = 4;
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
  const Duration pause = now - std::exchange(used_at_, now);
  streak_ = pause > kCacheTime ? 1 : streak_ + 1;
  // A long pause may be a wait for the nodes, which reading further ahead would end.
  pace_ = streak_ <= 2 ? std::min(pause, kCacheTime)
                       : pace_ + (pause - pace_) / (pause < pace_ ? 2 : 16);
  const auto rest = std::span(listed_).subspan(place->second);
  return rest.first(
      streak_ < kFilesOfAWalk ? 0 : std::min({4 * streak_, kMostFilesAhead, rest.size()}));
}

std::span<FilesAhead::Listed> FilesAhead::within_reach(std::span<Listed> ahead) const {
  const size_t reach = std::max<size_t>(lease_ / 2 / (pace_ + 1us), kFewestFilesAhead);
  return ahead.first(std::min(reach, ahead.size()));
}

bool FilesAhead::is_due(const Listed& file, bool with_head) {
  const InodeId id = file.entry.inode;
  if (!S_ISREG(file.entry.type) || fetching_.contains(id)) return false;
  if (pace_ < lease_ && !catalog_.delegations().holds(id))
    return catalog_.client().runtime().now() >= file.fetched_at + lease_;
  if (!with_head || file.fetched_at != Time()) return false;
  const auto inode = catalog_.cached_inode(id);
  return inode && !catalog_.heads().find(id, inode->data.head());
}

Task<> FilesAhead::before_open(InodeId id, bool needs_content) {
  const std::span<Listed> ahead = within_reach(note_use(id));
  // Half a window at a time.
  if (!ahead.empty() &&
      (is_due(ahead.front(), needs_content) || is_due(ahead[ahead.size() / 2], needs_content))) {
    std::map<uint64_t, std::vector<DirectoryEntry>> by_hash;
    for (Listed& next : ahead) {
      if (!is_due(next, needs_content) || fetching_.size() >= 4 * kMostFilesAhead) continue;
      next.fetched_at = catalog_.client().runtime().now();
      fetching_.insert(next.entry.inode);
      by_hash[hash_of(next.entry.inode)].push_back(next.entry);
    }
    for (auto& [hash, files] : by_hash) fetches_.spawn(fetch(std::move(files), needs_content));
  }
  while (fetching_.contains(id) && (pace_ < lease_ || catalog_.delegations().holds(id)))
    co_await fetched_.wait();
}

Task<> FilesAhead::fetch(std::vector<DirectoryEntry> files, bool with_heads) {
  reached("files fetched ahead");
  const uint64_t hash = hash_of(files.front().inode);
  std::vector<std::string> names;
  for (const DirectoryEntry& file : files) {
    names.push_back(inode_key(file.inode).name);
    if (hash_of(file.shard) == hash) names.push_back(entry_key(file.shard, file.name).name);
    if (!with_heads) continue;
    const auto inode = catalog_.cached_inode(file.inode);
    if (!inode || !catalog_.heads().find(file.inode, inode->data.head()))
      names.push_back(head_key(file.inode).name);
  }
  std::ignore = co_await catalog_.read_ahead(hash, std::move(names));
  for (const DirectoryEntry& file : files) fetching_.erase(file.inode);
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

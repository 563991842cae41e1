#include "fs/vfs/ahead/listings_ahead.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr size_t kMostExpected = 4096;
constexpr size_t kMostListingsAhead = 8;
constexpr size_t kDirectoriesOfAWalk = 2;
constexpr Duration kListingKeptFor = kCacheTime / 2;

}  // namespace

// A second listing must show what the first may have missed, unless a delegation rules that out.
bool ListingsAhead::may_use(InodeId directory, const Page& page) {
  if (runtime_.now() >= page.begun.time + kListingKeptFor || (page.entries && !*page.entries))
    return false;
  if (!page.used) return true;
  const auto inode = catalog_.cached_inode(directory);
  return inode && !inode->data.has_shards() &&
         catalog_.delegations().covers(directory, page.begun.tick);
}

std::shared_ptr<ListingsAhead::Page> ListingsAhead::start(InodeId directory) {
  std::erase_if(pages_, [this](const auto& page) {
    return runtime_.now() >= page.second->begun.time + kListingKeptFor ||
           (page.second->used && pages_.size() > 4 * kMostListingsAhead);
  });
  const auto page =
      std::make_shared<Page>(catalog_.cache().moment(runtime_.now()), Signal(runtime_));
  pages_[directory] = page;
  fetches_.spawn(fetch(directory, page));
  return page;
}

Task<> ListingsAhead::fetch(InodeId directory, std::shared_ptr<Page> page) {
  page->next = listing_position(0);
  auto entries = co_await reader_.list(directory, page->next);
  if (entries) co_await fetch_inodes(*entries);
  page->entries.emplace(std::move(entries));
  page->arrived.notify();
}

Task<> ListingsAhead::fetch_inodes(const std::vector<DirectoryEntry>& entries) {
  constexpr size_t kReadsAtOnce = 32;
  // A bucket that does not answer must not hold up the names.
  constexpr Duration kWorthWaiting = 100ms;
  if (streak_ < kDirectoriesOfAWalk) co_return;
  std::map<uint64_t, std::vector<InodeId>> by_hash;
  for (const DirectoryEntry& entry : entries) {
    if (hash_of(entry.inode) != hash_of(entry.shard) &&
        !catalog_.find(inode_key(entry.inode), kListingKeptFor))
      by_hash[hash_of(entry.inode)].push_back(entry.inode);
  }
  if (by_hash.empty()) co_return;
  std::vector<Task<Result<std::vector<Version>>>> reads;
  reads.reserve(by_hash.size());
  for (auto& [hash, ids] : by_hash)
    reads.push_back(catalog_.read_inodes(std::move(ids), Catalog::Reading::kPlain));
  const auto give_up = [&]() -> Task<Status> {
    co_await runtime_.sleep(kWorthWaiting);
    co_return Ok{};
  };
  std::vector<Task<Status>> endings;
  endings.push_back(all_ok(runtime_, std::move(reads), kReadsAtOnce));
  endings.push_back(give_up());
  std::ignore = co_await first_of(runtime_, std::move(endings));
}

void ListingsAhead::note_entered(InodeId directory) {
  if (std::exchange(entered_at_, runtime_.now()) + kCacheTime < runtime_.now()) {
    expected_.clear();
    streak_ = 0;
  }
  streak_ += std::erase(expected_, directory) > 0 ? 1 : 0;
}

void ListingsAhead::look_ahead(const std::vector<DirectoryEntry>& entries) {
  for (auto entry = entries.rbegin(); entry != entries.rend(); ++entry) {
    if (S_ISDIR(entry->type)) expected_.push_front(entry->inode);
  }
  expected_.resize(std::min(expected_.size(), kMostExpected));
  if (streak_ < kDirectoriesOfAWalk) return;
  const size_t wanted = std::min({streak_, kMostListingsAhead, expected_.size()});
  for (size_t next = 0; next < wanted && pages_.size() < 8 * kMostListingsAhead; ++next) {
    const InodeId id = expected_[next];
    const auto inode = catalog_.cached_inode(id);
    // A guess is no reason for a recall.
    if (pages_.contains(id) || !inode ||
        catalog_.recaller().is_in_the_way(inode->data, Recaller::Need::kToRead, inode->as_of))
      continue;
    reached("directory listed ahead");
    start(id);
  }
}

Task<Result<std::vector<DirectoryEntry>>> ListingsAhead::list(InodeId directory,
                                                              std::string& position) {
  if (position > listing_position(kFirstEntryOffset)) {
    CO_LET(auto entries, co_await reader_.list(directory, position));
    co_await fetch_inodes(entries);
    look_ahead(entries);
    co_return entries;
  }
  note_entered(directory);
  const auto known = pages_.find(directory);
  const std::shared_ptr<Page> page = known != pages_.end() && may_use(directory, *known->second)
                                         ? known->second
                                         : start(directory);
  const bool again = std::exchange(page->used, true);
  const auto& fetched = page->entries;
  while (!fetched) co_await page->arrived.wait();
  CO_LET(auto entries, *fetched);
  position = page->next;
  if (!again) look_ahead(entries);
  co_return entries;
}

}  // namespace lhrs

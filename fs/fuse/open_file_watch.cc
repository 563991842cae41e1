#include "fs/fuse/open_file_watch.h"

namespace lhrs {
namespace {

constexpr Duration kReviewEvery = kCacheTime / 10;
constexpr Duration kRefreshAfter = kCacheTime / 2;
// Further files lose their pages instead, which costs nothing while nobody reads them.
constexpr size_t kMostWatched = 2048;
constexpr size_t kInodesPerRead = 256;

}  // namespace

OpenFileWatch::OpenFileWatch(Vfs& vfs, KernelCache& cache)
    : vfs_(vfs), cache_(cache), runtime_(vfs.client().runtime()) {
  cache.on_pages = [this](InodeId id) { add(id); };
}

void OpenFileWatch::add(InodeId id) {
  if (const auto [file, is_new] = confirmed_.try_emplace(id, runtime_.now()); is_new) {
    // What was read ahead is as old as the inode.
    if (const auto inode = vfs_.catalog().cached_inode(id)) file->second = inode->as_of;
  }
  if (task_.empty()) task_.spawn(run());
}

Task<> OpenFileWatch::run() {
  while (!confirmed_.empty()) {
    co_await runtime_.sleep(kReviewEvery);
    auto due = review();
    if (refresh_.empty()) refresh_.spawn(refresh(std::move(due)));
  }
}

std::map<uint64_t, std::vector<InodeId>> OpenFileWatch::review() {
  std::map<uint64_t, std::vector<InodeId>> due;
  std::erase_if(confirmed_, [this](const auto& file) {
    return !vfs_.files().is_open(file.first) || !cache_.has_pages(file.first);
  });
  size_t seen = 0;
  for (auto& [id, confirmed] : confirmed_) {
    if (runtime_.now() < confirmed + kRefreshAfter) continue;
    if (const auto inode = vfs_.catalog().cached_inode(id)) {
      confirmed = std::max(confirmed, inode->as_of);
      if (vfs_.validity().revalidate(*inode)) {
        cache_.drop_attributes(id);
        cache_.start_dropping_pages(id);
      }
    }
    const Duration age = runtime_.now() - confirmed;
    if (age >= kCacheTime - kReviewEvery) cache_.start_dropping_pages(id);
    if (++seen <= kMostWatched && age >= kRefreshAfter) due[hash_of(id)].push_back(id);
  }
  return due;
}

Task<> OpenFileWatch::refresh(std::map<uint64_t, std::vector<InodeId>> due) {
  std::vector<Task<Result<std::vector<Version>>>> reads;
  for (auto& [hash, ids] : due) {
    for (; !ids.empty(); ids.resize(ids.size() - std::min(ids.size(), kInodesPerRead))) {
      const auto count = static_cast<ptrdiff_t>(std::min(ids.size(), kInodesPerRead));
      reads.push_back(
          vfs_.catalog().read_inodes({ids.end() - count, ids.end()}, Catalog::Reading::kPlain));
    }
  }
  std::ignore = co_await all_ok(runtime_, std::move(reads), kBlocksAtOnce);
}

}  // namespace lhrs

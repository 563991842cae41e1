#include "tests/sim/tree_traffic.h"

#include <fcntl.h>

#include "common/runtime/coverage.h"
#include "tests/sim/file_traffic.h"

namespace lhrs::sim {
namespace {

// The top has directories, and each of those has files.
constexpr size_t kNamesInEach = 4;

std::string content_for(InodeId id, char version) { return std::to_string(raw(id)) + version; }

}  // namespace

Task<Result<std::vector<DirectoryEntry>>> list_all(Vfs& vfs, InodeId directory) {
  std::vector<DirectoryEntry> entries;
  DirectoryHandle handle{directory};
  for (uint64_t offset = kFirstEntryOffset - 1;; handle.entries.clear()) {
    CO_TRY(co_await vfs.directories().list(handle, offset));
    if (handle.entries.empty()) co_return entries;
    entries.insert(entries.end(), handle.entries.begin(), handle.entries.end());
    offset = handle.offset = Directories::offset_after(entries.back());
  }
}

uint64_t lapses() {
  uint64_t count = 0;
  for (const char* path : {"holder deposed", "reader did without a recall", "dead mount cleaned up",
                           "queued operations dropped"})
    count += path_counts().contains(path) ? path_counts()[path] : 0;
  return count;
}

Task<Status> TreeTraffic::make(Vfs& vfs, InodeId directory, int depth) {
  for (size_t number = 0; number < kNamesInEach; ++number) {
    const uint32_t type = depth == 0 ? S_IFDIR : S_IFREG;
    CO_LET(const Inode inode,
           co_await vfs.names().create({}, directory, std::to_string(number), {type}));
    if (depth == 0) {
      CO_TRY(co_await make(vfs, inode.id, 1));
      continue;
    }
    const auto handle = vfs.files().open_new(inode, O_WRONLY);
    CO_TRY(handle->file->write(0, Bytes::copy_of(content_for(inode.id, closed_[inode.id]))));
    CO_TRY(co_await Files::flush(*handle));
  }
  co_return Ok{};
}

Task<Status> TreeTraffic::rewrite(Vfs& vfs) {
  for (uint64_t files = world_.below(6); files > 0; --files) {
    // Chance alone seldom picks a file that a walker has fetched ahead.
    for (int turn = 0; turn < 50 && !awaited_; ++turn) co_await vfs.client().runtime().sleep(2ms);
    InodeId id = std::exchange(awaited_, std::nullopt).value_or(InodeId{});
    if (!closed_.contains(id)) id = std::next(closed_.begin(), world_.below(closed_.size()))->first;
    const auto version = static_cast<char>(std::min(closed_[id] + 1, CHAR_MAX));
    CO_LET(const auto handle, co_await open_file(vfs, id, O_WRONLY));
    CO_TRY(handle->file->write(0, Bytes::copy_of(content_for(id, version))));
    CO_TRY(co_await Files::flush(*handle));
    closed_[id] = version;
  }
  co_return Ok{};
}

Task<Status> TreeTraffic::check(Vfs& vfs, InodeId directory, int depth) {
  CO_LET(const auto entries, co_await list_all(vfs, directory));
  if (entries.size() != kNamesInEach) co_return invalid("a walk has found the wrong names");
  for (const DirectoryEntry& entry : entries) {
    if (depth == 0) {
      CO_TRY(co_await check(vfs, entry.inode, 1));
      continue;
    }
    if (world_.one_in(4)) {
      awaited_ = entry.inode;
      co_await vfs.client().runtime().sleep(world_.up_to(15ms));
      awaited_.reset();
    }
    const char closed = closed_.contains(entry.inode) ? closed_[entry.inode] : '\0';
    CO_LET(const Inode found, co_await vfs.names().lookup(directory, entry.name));
    CO_LET(const auto handle, co_await open_file(vfs, found.id, O_RDONLY));
    CO_LET(const std::string content, co_await read_all(vfs, *handle, kBlockSize));
    if (content.empty() || content != content_for(entry.inode, content.back()))
      co_return invalid("a walk has read the wrong bytes");
    if (content.back() < closed) co_return invalid("a walk has missed a close");
  }
  co_return Ok{};
}

Task<Status> TreeTraffic::empty(Vfs& vfs, InodeId directory) {
  CO_LET(const auto entries, co_await list_all(vfs, directory));
  for (const DirectoryEntry& entry : entries) {
    if (S_ISDIR(entry.type)) CO_TRY(co_await empty(vfs, entry.inode));
    CO_TRY(co_await vfs.names().remove(directory, entry.name, S_ISDIR(entry.type)));
  }
  co_return Ok{};
}

Task<Status> TreeTraffic::change(Vfs& vfs) {
  constexpr int kMostTrees = 2;
  const std::optional<Tree> old = tree_;
  if (!old && made_ == kMostTrees) co_return Ok{};
  const bool keeps = old && !world_.one_in(old->walked ? 2 : 4);
  if (!keeps) tree_.reset();
  Tree tree = old.value_or(Tree{"tree " + std::to_string(made_), {}, upsets()});
  const auto calls = [&]() -> Task<Status> {
    if (keeps) co_return co_await rewrite(vfs);
    closed_.clear();
    if (old) {
      // As if it had been made long ago.
      if (world_.one_in(2)) vfs.catalog().delegations().term().end();
      CO_TRY(co_await empty(vfs, tree.id));
      co_return co_await vfs.names().remove(top_, tree.name, true);
    }
    ++made_;
    CO_LET(const Inode top, co_await vfs.names().create({}, top_, tree.name, {S_IFDIR}));
    CO_TRY(co_await make(vfs, tree.id = top.id, 0));
    // The mount may die with its queue.
    CO_TRY(co_await vfs.catalog().committer().drain());
    tree_ = tree;
    co_return Ok{};
  };
  const Status done = co_await calls();
  const bool upset = upsets_ > 0 || vfs.client().runtime().meters().dropped_operations > 0;
  co_return upset && (done.is(Code::kPosix) || done.is(Code::kOutdated)) ? Ok{} : excused(done);
}

Task<Status> TreeTraffic::walk(Vfs& vfs) {
  const std::optional<Tree> tree = tree_;
  if (!tree || tree->upsets != upsets()) co_return Ok{};
  const Status checked = co_await check(vfs, tree->id, 0);
  if (!tree_ || tree_->id != tree->id || tree->upsets != upsets()) co_return Ok{};
  tree_->walked = true;
  co_return excused(checked);
}

}  // namespace lhrs::sim

#include "fs/fuse/snapshot_folder.h"

#include "common/addressing/eras.h"
#include "common/addressing/features.h"

namespace lhrs {
namespace {

constexpr std::string_view kFolderName = ".snapshots";

std::unique_ptr<Client> client_as_of(const Client& live, uint64_t era) {
  auto client = live.sibling();
  client->read_as_of(era);
  return client;
}

}  // namespace

struct SnapshotFolder::Opened {
  Opened(RealRuntime& runtime, const Client& live, uint64_t era)
      : client(client_as_of(live, era)), tree(runtime, vfs, NodeNumbers::of_snapshot(era)) {}

  std::unique_ptr<Client> client;
  Vfs vfs{*client, AccessTimes::kNever};
  Tree tree;
};

std::shared_ptr<Tree> SnapshotFolder::tree_of(uint64_t node) {
  for (const auto& [era, tree] : trees_) {
    if (tree->vfs().held().holds(tree->numbers().inode(node))) return tree;
  }
  return nullptr;
}

void SnapshotFolder::close_unused() {
  std::erase_if(trees_, [](const auto& open) {
    return open.second.use_count() == 1 && open.second->vfs().held().holds_nothing();
  });
}

// So that a snapshot shows, or goes, as soon as its command has returned.
Task<> SnapshotFolder::refresh_map() {
  if (runtime_.now() < next_refresh_) co_return;
  const auto time_out = [this]() -> Task<Result<pb::Reply>> {
    co_await runtime_.sleep(250ms);
    co_return unavailable("no coordinator answers");
  };
  pb::Request request;
  request.set_map_since(client_.locator().map().version());
  std::vector<Task<Result<pb::Reply>>> endings;
  endings.push_back(client_.locator().ask_coordinator(std::move(request), runtime_.now()));
  endings.push_back(time_out());
  const auto reply = co_await first_of(runtime_, std::move(endings));
  if (reply && reply->map().volume().id() == volume().id()) client_.locator().learn(reply->map());
  // The nodes tell of changes too, a little later.
  if (!reply) next_refresh_ = runtime_.now() + 5s;
}

fuse_entry_param SnapshotFolder::own_entry() const {
  Inode inode{InodeId{NodeNumbers::kSnapshotFolder}};
  inode.data.set_mode(S_IFDIR | (ACCESSPERMS & ~(S_IWUSR | S_IWGRP | S_IWOTH)));
  inode.data.set_links(1);
  int64_t time = 0;
  for (const pb::Snapshot& snapshot : volume().snapshots()) time = std::max(time, snapshot.time());
  *inode.data.mutable_atime() = *inode.data.mutable_mtime() = *inode.data.mutable_ctime() =
      timestamp_of(time);
  fuse_entry_param entry{};
  entry.ino = raw(inode.id);
  entry.attr = stat_of(inode, client_.settings().block_size());
  entry.attr_timeout = entry.entry_timeout = std::chrono::duration<double>(kCacheTime).count();
  return entry;
}

bool SnapshotFolder::may_concern(InodeId directory, std::string_view name) const {
  return directory == live_.numbers().root() ? name == kFolderName
                                             : find_snapshot(volume(), name) != nullptr;
}

Task<Status> SnapshotFolder::lookup_beside(Request& request, InodeId directory, std::string name) {
  const Status real = co_await live_.handlers<NameHandlers>().lookup(request, directory, name);
  if (real || !is_errno(real.error(), ENOENT)) co_return real;
  if (directory == live_.numbers().root()) {
    if (!has_feature(volume(), Feature::kSnapshots)) co_await refresh_map();
    if (!has_feature(volume(), Feature::kSnapshots)) co_return real;
    const fuse_entry_param entry = own_entry();
    request.reply(fuse_reply_entry, &entry);
    co_return Ok{};
  }
  DirectoryReader reader(live_.vfs().catalog());
  const auto folder = co_await reader.lookup(live_.numbers().root(), std::string(kFolderName));
  co_return folder && folder->id == directory ? co_await lookup(request, directory, std::move(name))
                                              : real;
}

Task<Status> SnapshotFolder::lookup(Request& request, InodeId /*folder*/, std::string name) {
  co_await refresh_map();
  const pb::Snapshot* snapshot = find_snapshot(volume(), name);
  if (snapshot == nullptr) co_return posix(ENOENT);
  close_unused();
  std::shared_ptr<Tree> tree = trees_[snapshot->era()];
  if (!tree) {
    const auto opened = std::make_shared<Opened>(runtime_, client_, snapshot->era());
    tree = trees_[snapshot->era()] = {opened, &opened->tree};
    tree->cache().attach(live_.cache().session());
  }
  const Status found = co_await tree->handlers<NameHandlers>().lookup_top(request, subdir_);
  co_return found.is(Code::kPosix) ? posix(ENOENT) : found;
}

Task<Status> SnapshotFolder::getattr(Request& request, InodeId /*folder*/,
                                     fuse_file_info /*file*/) {
  const fuse_entry_param entry = own_entry();
  request.reply(fuse_reply_attr, &entry.attr, entry.attr_timeout);
  co_return Ok{};
}

Task<Status> SnapshotFolder::opendir(Request& request, InodeId /*folder*/, fuse_file_info file) {
  co_await refresh_map();
  request.reply(fuse_reply_open, &file);
  co_return Ok{};
}

// An era serves as the offset, so that a listing misses none while others are deleted.
Task<Status> SnapshotFolder::readdir(Request& request, InodeId /*folder*/, bool plus, size_t room,
                                     off_t offset, fuse_file_info /*file*/) {
  DirectoryBuffer buffer(room, plus);
  const auto add = [&](const std::string& name, uint64_t number, uint64_t after) {
    fuse_entry_param entry{};
    entry.attr.st_ino = number;
    entry.attr.st_mode = S_IFDIR;
    return std::cmp_greater_equal(offset, after) ||
           buffer.add(name, entry, static_cast<off_t>(after));
  };
  bool fits =
      add(".", NodeNumbers::kSnapshotFolder, 1) && add("..", raw(live_.numbers().root()), 2);
  for (const pb::Snapshot& snapshot : volume().snapshots()) {
    if (fits && is_listed(snapshot))
      fits = add(snapshot.name(),
                 NodeNumbers::of_snapshot(snapshot.era()).shown(live_.numbers().root()),
                 snapshot.era());
  }
  buffer.send(request);
  co_return Ok{};
}

Task<Status> SnapshotFolder::statfs(Request& request, InodeId /*folder*/) {
  return live_.handlers<AttributeHandlers>().statfs(request, live_.numbers().root());
}

// NOLINTBEGIN(readability-convert-member-functions-to-static): all handlers are members.
Task<Status> SnapshotFolder::getxattr(Request& /*request*/, InodeId /*folder*/,
                                      std::string /*name*/, size_t /*room*/) {
  co_return posix(ENODATA);
}

Task<Status> SnapshotFolder::listxattr(Request& request, InodeId /*folder*/, size_t room) {
  co_return answer_value(request, "", room);
}
// NOLINTEND(readability-convert-member-functions-to-static)

}  // namespace lhrs

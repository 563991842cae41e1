#include "fs/vfs/vfs.h"

#include <sys/stat.h>

namespace lhrs {
namespace {

constexpr Duration kSearchEvery = 5s;

}  // namespace

Vfs::Vfs(Client& client, AccessTimes access_times)
    : client_(client),
      catalog_(client),
      access_clock_(catalog_, access_times),
      files_(catalog_),
      presence_(files_),
      janitor_(files_) {
  held_[kRootInode].count = 1;
  files_.on_lost = [this](InodeId id) { note_stale(id); };
  files_.on_rollback = [this] { note_rollback(); };
  catalog_.unsynced().on_undone = [this](InodeId id) { note_undone(id); };
  files_.on_written = [this](InodeId id, uint64_t from_version) {
    const auto held = held_.find(id);
    if (held != held_.end() && held->second.cached_version == from_version)
      ++held->second.cached_version;
  };
}

Vfs::~Vfs() { files_.tasks.cancel(); }

Task<Status> Vfs::make_root(Credentials owner) {
  return catalog_.run([owner](Operation& operation) -> Task<Status> {
    CO_LET(const Version root, co_await operation.get(inode_key(kRootInode)));
    if (root.content) co_return Ok{};
    make_directory(operation, kRootInode, kRootInode, owner.uid, owner.gid);
    operation.transaction().sync = true;
    co_return Ok{};
  });
}

void Vfs::start() {
  lease_.spawn(presence_.keep_renewing());
  janitor_.start(kSearchEvery);
}

Task<Status> Vfs::stop() {
  janitor_.stop();
  std::vector<std::shared_ptr<OpenFile>> files;
  std::vector<Task<Status>> flushes;
  flushes.reserve(files_.files.size());
  for (const auto& [id, file] : files_.files)
    flushes.push_back(files.emplace_back(file.lock())->flush());
  CO_TRY(co_await all_ok(client_.runtime(), std::move(flushes)));
  co_await access_clock_.write_all();
  pb::Access request;
  request.mutable_sync();
  CO_TRY(co_await client_.broadcast(FileId::kBlocks, std::move(request)));
  CO_TRY(co_await catalog_.unsynced().sync_all());
  CO_TRY(co_await janitor_.tidy_half_written());
  lease_.cancel();
  co_return co_await presence_.leave();
}

Task<Result<Space>> Vfs::space() {
  Runtime& runtime = client_.runtime();
  if (space_ && runtime.now() < space_until_) co_return *space_;
  pb::Request request;
  request.mutable_status();
  const auto reply = co_await client_.locator().ask_coordinator(std::move(request), runtime.now());
  space_until_ = runtime.now() + (reply ? 250ms : 5s);
  // The volume serves without its coordinator, and the last figures are better than an error.
  if (!reply || std::cmp_less(reply->status().files_size(), kFirstFiles))
    co_return space_.value_or(Space{});
  const pb::FileStatus& blocks = reply->status().files(raw(FileId::kBlocks));
  const pb::FileStatus& names = reply->status().files(raw(FileId::kNames));
  co_return space_.emplace(blocks.data_bytes() + names.data_bytes(), reply->status().free_bytes(),
                           names.records() / 2);
}

Inode Vfs::shown(Inode inode) const {
  if (const auto file = files_.find(inode.id)) file->overlay(inode.data);
  access_clock_.overlay(inode);
  // Until a truncation is reaped, what it cut off still counts as allocated.
  const uint64_t page_size = client_.settings().page_size();
  inode.data.set_allocated(std::min(round_up(inode.data.allocated(), page_size),
                                    round_up(inode.data.size(), page_size)));
  return inode;
}

Inode Vfs::hold(Inode inode) {
  Held& held = held_[inode.id];
  ++held.count;
  held.name_version = inode.data.name_version();
  return shown(std::move(inode));
}

bool Vfs::forget(InodeId id, uint64_t count) {
  const auto held = held_.find(id);
  if (held == held_.end()) return true;
  held->second.count -= std::min(count, held->second.count);
  if (held->second.count > 0) return false;
  held_.erase(held);
  removed_.erase(id);
  return true;
}

bool Vfs::renamed(const Inode& inode) {
  const auto held = held_.find(inode.id);
  const uint64_t version = inode.data.name_version();
  return held != held_.end() && std::exchange(held->second.name_version, version) != version;
}

bool Vfs::changed(const Inode& inode) {
  const auto held = held_.find(inode.id);
  const bool settled = std::ranges::all_of(
      inode.data.writers(), [this](uint64_t mount) { return mount == client_.id(); });
  const uint64_t version = settled ? inode.data.data_version() : UINT64_MAX;
  return held == held_.end() || std::exchange(held->second.cached_version, version) != version ||
         !settled;
}

bool Vfs::changed_while_open(const Inode& inode) {
  return files_.files.contains(inode.id) && changed(inode);
}

void Vfs::note_stale(InodeId id) {
  distrust_cache(id);
  if (on_stale) on_stale(id);
}

void Vfs::note_undone(InodeId id) {
  catalog_.cache().forget(inode_key(id).name);
  removed_.erase(id);
  if (const auto file = files_.find(id)) file->forget_own_version();
  files_.half_written.insert(id);
  janitor_.reconsider(id);
  note_stale(id);
}

void Vfs::note_rollback() {
  catalog_.cache().forget_all();
  for (auto& [id, held] : held_) held.cached_version = UINT64_MAX;
  for (const auto& [id, file] : files_.files) {
    file.lock()->forget_own_version();
    note_stale(id);
  }
}

void Vfs::distrust_cache(InodeId id) {
  if (const auto held = held_.find(id); held != held_.end())
    held->second.cached_version = UINT64_MAX;
}

}  // namespace lhrs

#include "fs/vfs/names.h"

#include <sys/stat.h>

#include <sstream>

#include "fs/operations/link.h"
#include "fs/operations/trash.h"

namespace lhrs {
namespace {

constexpr size_t kLongestTarget = 4095;

}  // namespace

// No inode number is used twice, so it serves as a file handle.
Task<Result<Inode>> Names::lookup_dots(InodeId id, bool parent) {
  CO_LET(Inode inode, co_await catalog_.inode(id, Catalog::Freshness::kNow));
  if (parent) {
    if (!S_ISDIR(inode.data.mode())) co_return posix(ENOTDIR);
    CO_LET(inode, co_await catalog_.inode(InodeId{inode.data.parent()}, Catalog::Freshness::kNow));
  }
  if (inode.data.links() == 0 && !files_.files.contains(inode.id)) co_return posix(ESTALE);
  co_return held_.hold(std::move(inode));
}

Task<Result<Inode>> Names::lookup(InodeId directory, std::string name, uint32_t pid) {
  if (name == "." || name == "..") co_return co_await lookup_dots(directory, name == "..");
  auto found = co_await reader_.lookup(directory, std::move(name));
  held_.note_lookup(pid, static_cast<bool>(found));
  if (found) co_return held_.hold(std::move(*found));
  if (is_errno(found.error(), ENOENT)) {
    // The name may be in another directory that has taken this one's place.
    const auto parent = co_await catalog_.inode(directory, Catalog::Freshness::kAny);
    if (parent && held_.was_renamed(*parent)) co_return posix(ESTALE);
  }
  co_return found;
}

Task<Result<Inode>> Names::lookup_path(std::string path) {
  CO_LET(Inode inode, co_await catalog_.inode(kRootInode, Catalog::Freshness::kRecent));
  std::istringstream names(path);
  for (std::string name; std::getline(names, name, '/');) {
    if (name.empty() || name == ".") continue;
    CO_LET(inode, co_await reader_.lookup(inode.id, name));
    if (!S_ISDIR(inode.data.mode())) co_return posix(ENOTDIR);
  }
  co_return held_.hold(std::move(inode));
}

template <class T>
Task<Result<T>> Names::change(std::vector<InodeId> directories,
                              std::function<Task<Result<T>>()> attempt) {
  const Finally outdate([&] {
    for (const InodeId id : directories) listings_.forget(id);
  });
  const Time deadline = client_.runtime().now() + client_.io_timeout();
  // A few attempts are the normal course, however long each has waited.
  for (int attempts = 0; attempts < 8 || client_.runtime().now() < deadline; ++attempts) {
    Result<T> result = co_await attempt();
    if (result || !is_errno(result.error(), wrong_shard().posix)) co_return result;
  }
  co_return unavailable("other mounts keep changing the directory's shards");
}

Task<Status> Names::after_refusal(const NamePlace& victim, Error error) {
  if (!is_errno(error, ENOTEMPTY)) co_return error;
  const Key key = entry_key(victim.shard, victim.name);
  const auto cached = catalog_.find(key);
  CO_LET(const Version entry, cached ? cached->version : co_await catalog_.get(key));
  const auto pruned = co_await shards_.prune(InodeId{revision_of(entry)});
  if (!pruned && !is_errno(pruned.error(), ESTALE)) co_return pruned.error();
  co_return !pruned || *pruned ? wrong_shard() : error;
}

Task<Result<Inode>> Names::create(Credentials who, InodeId directory, std::string name,
                                  NewInode wanted) {
  if (wanted.target.size() > kLongestTarget) co_return posix(ENAMETOOLONG);
  if (S_ISREG(wanted.mode)) CO_TRY(co_await lease_.check_room());
  CO_LET(const uint64_t serial, co_await serials_.next());
  co_return co_await change<Inode>({directory}, [&]() -> Task<Result<Inode>> {
    CO_LET(const NamePlace place, co_await shards_.find_or_make_room(directory, name));
    const uint64_t hash =
        S_ISDIR(wanted.mode) ? shards_.hashes().for_directory(place) : hash_of(place.shard);
    Inode made{make_inode_id(serial, hash), {}, client_.runtime().now()};
    // In the lease before it has a name, or it could be deleted while the answer is on its way.
    const auto listed = S_ISREG(wanted.mode) ? files_.open(made.id) : nullptr;
    CO_LET(made.data, co_await catalog_.run<pb::Inode>([&](Operation& operation) {
      return create_inode(operation, who, place, made.id, wanted);
    }));
    shards_.hashes().note_made(made.id, wanted.mode);
    co_await shards_.touch(place);
    co_return held_.hold(std::move(made));
  });
}

Task<Result<Inode>> Names::create_unnamed(Credentials who, InodeId directory, uint32_t mode) {
  CO_TRY(co_await lease_.check_room());
  CO_LET(const uint64_t serial, co_await serials_.next());
  Inode made{make_inode_id(serial, hash_of(directory)), {}, client_.runtime().now()};
  const auto listed = files_.open(made.id);
  CO_LET(made.data, co_await catalog_.run<pb::Inode>([&](Operation& operation) {
    return lhrs::create_unnamed(operation, who, directory, made.id, mode);
  }));
  reclaimer_.notice(made.id, true);
  co_return held_.hold(std::move(made));
}

Task<Status> Names::restore(Key trashed, InodeId directory, std::string name) {
  co_return co_await change<Ok>({directory}, [&]() -> Task<Status> {
    CO_LET(const NamePlace place, co_await shards_.find_or_make_room(directory, name));
    CO_TRY(co_await catalog_.run<pb::Inode>(
        [&](Operation& operation) { return restore_name(operation, trashed, place); }));
    co_await shards_.touch(place);
    co_return Ok{};
  });
}

Task<Result<Inode>> Names::link(InodeId id, InodeId directory, std::string name) {
  // A file of O_TMPFILE enters a quota now, with all that was written to it.
  const auto file = files_.find(id);
  if (file) CO_TRY(co_await store_buffered(id, *file));
  co_return co_await change<Inode>({directory}, [&]() -> Task<Result<Inode>> {
    CO_LET(const NamePlace place, co_await shards_.find_or_make_room(directory, name));
    Inode linked{id, {}, client_.runtime().now()};
    CO_LET(linked.data, co_await catalog_.run<pb::Inode>([&](Operation& operation) {
      return link_inode(operation, id, place, file && file->usable());
    }));
    co_await shards_.touch(place);
    co_return held_.hold(std::move(linked));
  });
}

Task<Status> Names::remove(InodeId directory, std::string name, bool is_directory) {
  co_return co_await change<Ok>({directory}, [&]() -> Task<Status> {
    CO_LET(const NamePlace place, co_await shards_.find(directory, name));
    auto unlinked =
        co_await catalog_.run<Unlinked>([&](Operation& operation) -> Task<Result<Unlinked>> {
          CO_LET(Unlinked result, co_await remove_name(operation, place, is_directory));
          CO_TRY(co_await files_ahead_.while_removing(operation, result.inode.id));
          co_return result;
        });
    if (!unlinked) co_return co_await after_refusal(place, unlinked.error());
    after_unlink(std::move(*unlinked));
    co_await shards_.touch(place);
    co_return Ok{};
  });
}

void Names::after_unlink(Unlinked unlinked) {
  held_.was_renamed(unlinked.inode);
  if (unlinked.inode.data.links() == 0)
    shards_.hashes().note_removed(unlinked.inode.id, unlinked.inode.data.mode());
  if (unlinked.orphaned) {
    reclaimer_.notice(unlinked.inode.id, true);
  } else if (is_orphan(unlinked.inode.data)) {
    held_.note_removed(std::move(unlinked.inode));
  }
}

Task<Status> Names::rename(InodeId from, std::string name, InodeId to, std::string new_name,
                           RenameMode mode, std::optional<Credentials> whiteout) {
  CO_LET(const uint64_t serial, whiteout ? co_await serials_.next() : 0);
  // Once for all attempts.
  std::set<uint64_t> secured;
  const auto secure = [&](const pb::Entry& entry) -> Task<Status> {
    if (!secured.contains(entry.inode())) CO_TRY(co_await secure_content(entry));
    secured.insert(entry.inode());
    co_return Ok{};
  };
  co_return co_await change<Ok>({from, to}, [&]() -> Task<Status> {
    Rename request{.mode = mode, .secure = secure};
    CO_LET(request.from, co_await shards_.find(from, name));
    if (whiteout)
      request.whiteout.emplace(make_inode_id(serial, hash_of(request.from.shard)), *whiteout);
    CO_LET(request.to,
           co_await (mode == RenameMode::kExchange ? shards_.find(to, new_name)
                                                   : shards_.find_or_make_room(to, new_name)));
    auto renamed = co_await catalog_.run<Renamed>(
        [&](Operation& operation) { return rename_entry(operation, request); });
    if (!renamed) co_return co_await after_refusal(request.to, renamed.error());
    for (const Inode& inode : renamed->moved) held_.was_renamed(inode);
    if (auto& replaced = renamed->replaced) after_unlink(std::move(*replaced));
    co_await shards_.touch(request.from);
    co_await shards_.touch(request.to);
    co_return Ok{};
  });
}

Task<Status> Names::store_buffered(InodeId id, OpenFile& file) {
  if (collect_writes) co_await collect_writes(id);
  co_return co_await file.flush();
}

// After a power cut, a name that was replaced must have the old content or all of the new.
Task<Status> Names::secure_content(pb::Entry entry) {
  const InodeId id{entry.inode()};
  UnsyncedWrites& unsynced = catalog_.unsynced();
  if (S_ISDIR(entry.type())) {
    CO_TRY(co_await catalog_.committer().drain());
    co_return co_await unsynced.sync_all();
  }
  if (!S_ISREG(entry.type())) co_return Ok{};
  if (const auto file = files_.find(id)) CO_TRY(co_await store_buffered(id, *file));
  CO_TRY(co_await catalog_.committer().drain());
  // Another mount may have written it. The size too must be on disk first, since the nodes may lose
  // power before the rename reaches them.
  Inode inode;
  const auto read_inode = [&]() -> Task<Status> {
    CO_LET(inode, co_await catalog_.inode(id, Catalog::Freshness::kDurable));
    co_return Ok{};
  };
  std::vector<Task<Status>> steps;
  steps.push_back(read_inode());
  steps.push_back(unsynced.sync(id));
  CO_TRY(co_await all_ok(client_.runtime(), std::move(steps)));
  if (!is_all_head(inode.data)) CO_TRY(co_await Blocks(client_, id, inode.data).sync());
  co_return unsynced.report_content(id);
}

}  // namespace lhrs

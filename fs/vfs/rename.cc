#include <sys/stat.h>

#include "fs/vfs/vfs.h"

namespace lhrs {
namespace {

// One side of a rename.
struct Side {
  InodeId directory{};
  std::string_view name;
  pb::Inode* parent = nullptr;
  std::optional<pb::Entry> entry;
};

Task<Result<Side>> side_of(Operation& operation, InodeId directory, std::string_view name) {
  Side side{directory, name};
  CO_LET(side.parent, co_await operation.directory(directory));
  CO_LET(side.entry, co_await operation.entry(directory, name));
  co_return side;
}

// All moves of directories between parents change one record, so the ancestors that are read here
// stay what they are until the commit.
Task<Status> check_no_loop(Catalog& catalog, Operation& operation, InodeId moved, InodeId into) {
  CO_LET(const Version moves, co_await operation.get(volume_key(Kind::kDirectoryMoves)));
  operation.transaction().put(moves.key, "", moves.content ? moves.content->tag() + 1 : 1);
  std::set<InodeId> seen;
  for (InodeId at = into; at != kRootInode;) {
    if (at == moved) co_return posix(EINVAL);
    // Moves between two of these reads can make the path look like a loop; the commit then fails.
    if (!seen.insert(at).second) break;
    CO_LET(const Inode ancestor, co_await catalog.inode(at, Catalog::Freshness::kNow));
    at = InodeId{ancestor.data.parent()};
  }
  co_return Ok{};
}

Task<Result<Inode>> move(Catalog& catalog, Operation& operation, const pb::Entry& entry,
                         const Side& from, const Side& to) {
  const InodeId id{entry.inode()};
  CO_LET(pb::Inode * inode, co_await operation.inode(id));
  if (S_ISDIR(inode->mode()) && from.directory != to.directory) {
    CO_TRY(co_await check_no_loop(catalog, operation, id, to.directory));
    inode->set_parent(raw(to.directory));
    from.parent->set_links(from.parent->links() - 1);
    to.parent->set_links(to.parent->links() + 1);
  }
  // As when it was made.
  operation.transaction().sync |= S_ISDIR(inode->mode());
  *inode->mutable_ctime() = operation.now();
  inode->set_name_version(inode->name_version() + 1);
  operation.put_entry(to.directory, to.name, id, inode->mode());
  co_return Inode{id, *inode};
}

Status check_replaceable(const pb::Entry& source, const pb::Entry& victim) {
  if (S_ISDIR(source.type()) == S_ISDIR(victim.type())) return Ok{};
  return posix(S_ISDIR(victim.type()) ? EISDIR : ENOTDIR);
}

}  // namespace

// After a power cut, a name that was replaced must have the old content or all of the new.
Task<Status> Vfs::secure_content(pb::Entry entry) {
  const InodeId id{entry.inode()};
  UnsyncedWrites& unsynced = catalog_.unsynced();
  if (S_ISDIR(entry.type())) co_return co_await unsynced.sync_all();
  if (!S_ISREG(entry.type())) co_return Ok{};
  if (const auto file = files_.find(id)) {
    if (collect_writes) co_await collect_writes(id);
    CO_TRY(co_await file->flush());
  }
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
  if (inode.data.size() > 0) CO_TRY(co_await Blocks(client_, id, inode.data).sync());
  co_return unsynced.report_content(id);
}

Task<Status> Vfs::rename(InodeId from, std::string name, InodeId to, std::string new_name,
                         RenameMode mode) {
  std::vector<Inode> moved;
  std::optional<Unlinked> replaced;
  std::set<uint64_t> secured;
  const auto secure = [&](const pb::Entry& entry) -> Task<Status> {
    if (!secured.contains(entry.inode())) CO_TRY(co_await secure_content(entry));
    secured.insert(entry.inode());
    co_return Ok{};
  };
  CO_TRY(co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    moved.clear();
    replaced.reset();
    CO_LET(const Side source, co_await side_of(operation, from, name));
    CO_LET(const Side target, co_await side_of(operation, to, new_name));
    if (!source.entry || (mode == RenameMode::kExchange && !target.entry)) co_return posix(ENOENT);
    if (target.entry) {
      if (mode == RenameMode::kNoReplace) co_return posix(EEXIST);
      if (target.entry->inode() == source.entry->inode()) {
        // Nothing changes, but only a commit proves that both names were so at one moment.
        operation.put_entry(from, name, InodeId{source.entry->inode()}, source.entry->type());
        co_return Ok{};
      }
      CO_TRY(co_await secure(*source.entry));
      if (mode == RenameMode::kExchange) CO_TRY(co_await secure(*target.entry));
    }
    CO_LET(moved.emplace_back(), co_await move(catalog_, operation, *source.entry, source, target));
    if (target.entry && mode == RenameMode::kExchange) {
      CO_LET(moved.emplace_back(),
             co_await move(catalog_, operation, *target.entry, target, source));
    } else {
      operation.transaction().erase(entry_key(from, name));
    }
    if (target.entry && mode == RenameMode::kReplace) {
      CO_TRY(check_replaceable(*source.entry, *target.entry));
      // The source was read in it. Whatever a later read finds, it must not be erased here.
      if (InodeId{target.entry->inode()} == from) co_return posix(ENOTEMPTY);
      CO_LET(replaced, co_await unlink(operation, InodeId{target.entry->inode()}, *target.parent));
    }
    operation.touch(*source.parent);
    operation.touch(*target.parent);
    operation.transaction().primary = hash_of(to);
    co_return Ok{};
  }));
  for (const Inode& inode : moved) renamed(inode);
  if (replaced) after_unlink(std::move(*replaced));
  co_return Ok{};
}

}  // namespace lhrs

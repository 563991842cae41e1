#include "fs/operations/rename.h"

#include <sys/stat.h>

namespace lhrs {
namespace {

// One side of a rename.
struct Side {
  NamePlace place;
  pb::Inode* parent = nullptr;
  std::optional<pb::Entry> entry;
};

Task<Result<Side>> side_of(Operation& operation, const NamePlace& place) {
  Side side{place};
  CO_LET(side.parent, co_await operation.directory(place));
  CO_LET(side.entry, co_await operation.entry(place));
  co_return side;
}

// All moves of directories between parents change one record, so the ancestors that are read here
// stay what they are until the commit.
Task<Status> check_no_loop(Operation& operation, InodeId moved, InodeId into) {
  CO_LET(const Version moves, co_await operation.get(volume_key(Kind::kDirectoryMoves)));
  operation.transaction().put(moves.key, "", moves.content ? moves.content->tag() + 1 : 1);
  std::set<InodeId> seen;
  for (InodeId at = into; at != kRootInode;) {
    if (at == moved) co_return posix(EINVAL);
    // Moves between two of these reads can make the path look like a loop; the commit then fails.
    if (!seen.insert(at).second) break;
    CO_LET(const Inode ancestor, co_await operation.catalog().inode(at, Catalog::Freshness::kNow));
    at = InodeId{ancestor.data.parent()};
  }
  co_return Ok{};
}

Task<Result<Inode>> move(Operation& operation, const pb::Entry& entry, const Side& from,
                         const Side& to) {
  const InodeId id{entry.inode()};
  CO_LET(pb::Inode * inode, co_await operation.inode(id));
  if (from.place.directory != to.place.directory && !same_realms(*from.parent, *to.parent)) {
    // All below a directory, and a file's other names, would have to change quotas too.
    if (S_ISDIR(inode->mode()) || inode->links() > 1) co_return posix(EXDEV);
    inherit_realms(id, *inode, *to.parent);
  }
  if (S_ISDIR(inode->mode()) && from.place.directory != to.place.directory) {
    CO_TRY(co_await check_no_loop(operation, id, to.place.directory));
    inode->set_parent(raw(to.place.directory));
  }
  if (S_ISDIR(inode->mode())) {
    from.parent->set_links(from.parent->links() - 1);
    to.parent->set_links(to.parent->links() + 1);
  }
  // So the fsync of a file need not ask whether the directories above it have survived.
  operation.transaction().sync |= S_ISDIR(inode->mode());
  *inode->mutable_ctime() = operation.now();
  inode->set_name_version(inode->name_version() + 1);
  operation.put_entry(to.place, id, inode->mode());
  co_return Inode{id, *inode};
}

Status check_replaceable(const pb::Entry& source, const pb::Entry& victim) {
  if (S_ISDIR(source.type()) == S_ISDIR(victim.type())) return Ok{};
  return posix(S_ISDIR(victim.type()) ? EISDIR : ENOTDIR);
}

}  // namespace

Task<Result<Renamed>> rename_entry(Operation& operation, const Rename& rename) {
  Renamed result;
  CO_LET(const Side source, co_await side_of(operation, rename.from));
  CO_LET(const Side target, co_await side_of(operation, rename.to));
  if (!source.entry || (rename.mode == RenameMode::kExchange && !target.entry))
    co_return posix(ENOENT);
  // It enters other quotas with all that was written to it.
  if (S_ISREG(source.entry->type()) && !same_realms(*source.parent, *target.parent))
    CO_TRY(co_await rename.secure(*source.entry));
  if (target.entry) {
    if (rename.mode == RenameMode::kNoReplace) co_return posix(EEXIST);
    if (target.entry->inode() == source.entry->inode()) {
      // Nothing changes, but only a commit proves that both names were so at one moment.
      operation.put_entry(rename.from, InodeId{source.entry->inode()}, source.entry->type());
      co_return result;
    }
    CO_TRY(co_await rename.secure(*source.entry));
    if (rename.mode == RenameMode::kExchange) CO_TRY(co_await rename.secure(*target.entry));
  }
  CO_LET(result.moved.emplace_back(), co_await move(operation, *source.entry, source, target));
  if (target.entry && rename.mode == RenameMode::kExchange) {
    CO_LET(result.moved.emplace_back(), co_await move(operation, *target.entry, target, source));
  } else if (rename.whiteout) {
    const auto& [id, who] = *rename.whiteout;
    inherit_realms(id, make_inode(operation, id, S_IFCHR, who.uid, who.gid), *source.parent);
    operation.put_entry(rename.from, id, S_IFCHR);
  } else {
    operation.erase_entry(rename.from);
  }
  if (target.entry && rename.mode == RenameMode::kReplace) {
    CO_TRY(check_replaceable(*source.entry, *target.entry));
    // The source was read in it. Whatever a later read finds, it must not be erased here.
    if (InodeId{target.entry->inode()} == rename.from.directory) co_return posix(ENOTEMPTY);
    CO_LET(result.replaced,
           co_await unlink_inode(operation, InodeId{target.entry->inode()}, rename.to));
  }
  operation.touch(*source.parent);
  operation.touch(*target.parent);
  operation.delegate(rename.from.shard);
  operation.delegate(rename.to.shard);
  operation.transaction().primary = hash_of(rename.to.shard);
  co_return result;
}

}  // namespace lhrs

#include "fs/operations/remove.h"

#include <sys/stat.h>

#include "fs/operations/trash.h"

namespace lhrs {

Task<Result<Unlinked>> unlink_inode(Operation& operation, InodeId id, const NamePlace& place) {
  CO_LET(pb::Inode * parent, co_await operation.directory(place));
  CO_LET(pb::Inode * inode, co_await operation.inode(id));
  if (S_ISDIR(inode->mode())) {
    CO_TRY(co_await operation.expect_empty(id));
    parent->set_links(parent->links() - 1);
    inode->set_links(1);
  }
  inode->set_links(inode->links() - 1);
  inode->set_name_version(inode->name_version() + 1);
  *inode->mutable_ctime() = operation.now();
  operation.transaction().use_reserve = true;
  keep_in_trash(operation, place, *parent, id, *inode);
  Unlinked unlinked{{id, *inode}};
  if (is_orphan(*inode)) {
    CO_LET(unlinked.orphaned, co_await discard(operation, id));
  }
  co_return unlinked;
}

Task<Result<bool>> discard(Operation& operation, InodeId id) {
  CO_LET(const pb::Inode* inode, co_await operation.inode(id));
  const bool is_regular = S_ISREG(inode->mode());
  if (is_regular || has_many_attributes(*inode)) CO_TRY(co_await operation.add_reclaim_job(id));
  if (!is_regular) CO_TRY(co_await erase_with_belongings(operation, id));
  co_return is_regular;
}

Task<Result<Unlinked>> remove_name(Operation& operation, const NamePlace& place,
                                   bool is_directory) {
  CO_LET(pb::Inode * parent, co_await operation.directory(place));
  CO_LET(const auto entry, co_await operation.entry(place));
  if (!entry) co_return posix(ENOENT);
  if (S_ISDIR(entry->type()) != is_directory) co_return posix(is_directory ? ENOTDIR : EISDIR);
  CO_LET(Unlinked unlinked, co_await unlink_inode(operation, InodeId{entry->inode()}, place));
  operation.erase_entry(place);
  operation.transaction().primary = hash_of(place.shard);
  operation.touch(*parent);
  operation.delegate(place.shard);
  co_return unlinked;
}

}  // namespace lhrs

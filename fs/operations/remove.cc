#include "fs/operations/remove.h"

#include <sys/stat.h>

namespace lhrs {

Task<Result<Unlinked>> unlink_inode(Operation& operation, InodeId id, pb::Inode& parent) {
  CO_LET(pb::Inode * inode, co_await operation.inode(id));
  if (S_ISDIR(inode->mode())) {
    CO_TRY(co_await operation.expect_empty(id));
    parent.set_links(parent.links() - 1);
    inode->set_links(1);
  }
  inode->set_links(inode->links() - 1);
  inode->set_name_version(inode->name_version() + 1);
  *inode->mutable_ctime() = operation.now();
  operation.transaction().use_reserve = true;
  Unlinked unlinked{{id, *inode}, inode->links() == 0 && S_ISREG(inode->mode())};
  if (unlinked.orphaned) {
    CO_TRY(co_await operation.add_reclaim_job(id));
  } else if (inode->links() == 0) {
    if (has_many_attributes(*inode)) CO_TRY(co_await operation.add_reclaim_job(id));
    CO_TRY(co_await erase_with_belongings(operation, id));
  }
  co_return unlinked;
}

Task<Result<Unlinked>> remove_name(Operation& operation, const NamePlace& place,
                                   bool is_directory) {
  CO_LET(pb::Inode * parent, co_await operation.directory(place));
  CO_LET(const auto entry, co_await operation.entry(place));
  if (!entry) co_return posix(ENOENT);
  if (S_ISDIR(entry->type()) != is_directory) co_return posix(is_directory ? ENOTDIR : EISDIR);
  CO_LET(Unlinked unlinked, co_await unlink_inode(operation, InodeId{entry->inode()}, *parent));
  operation.erase_entry(place);
  operation.transaction().primary = hash_of(place.shard);
  operation.touch(*parent);
  operation.delegate(place.shard);
  co_return unlinked;
}

}  // namespace lhrs

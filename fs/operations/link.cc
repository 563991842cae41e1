#include "fs/operations/link.h"

#include <sys/stat.h>

#include "fs/operations/create.h"

namespace lhrs {

Task<Result<pb::Inode>> link_inode(Operation& operation, InodeId id, const NamePlace& place,
                                   bool is_open) {
  CO_LET(const pb::Inode* parent, co_await claim_name(operation, place));
  CO_LET(pb::Inode * inode, co_await operation.inode(id));
  if (S_ISDIR(inode->mode())) co_return posix(EPERM);
  // One that never had a name is of O_TMPFILE. Once it is closed, its blocks may be going.
  if (inode->links() == 0 && (inode->name_version() > 0 || !is_open)) co_return posix(ESTALE);
  if (inode->links() == 0) inherit_realms(id, *inode, *parent);
  if (!same_realms(*inode, *parent)) co_return posix(EXDEV);
  if (inode->links() >= kMostLinks) co_return posix(EMLINK);
  inode->set_links(inode->links() + 1);
  *inode->mutable_ctime() = operation.now();
  operation.put_entry(place, id, inode->mode());
  co_return *inode;
}

}  // namespace lhrs

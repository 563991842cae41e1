#include "fs/operations/link.h"

#include <sys/stat.h>

#include "fs/operations/create.h"

namespace lhrs {

Task<Result<pb::Inode>> link_inode(Operation& operation, InodeId id, const NamePlace& place) {
  CO_TRY(co_await claim_name(operation, place));
  CO_LET(pb::Inode * inode, co_await operation.inode(id));
  if (S_ISDIR(inode->mode())) co_return posix(EPERM);
  if (inode->links() == 0) co_return posix(ESTALE);
  if (inode->links() >= kMostLinks) co_return posix(EMLINK);
  inode->set_links(inode->links() + 1);
  *inode->mutable_ctime() = operation.now();
  operation.put_entry(place, id, inode->mode());
  co_return *inode;
}

}  // namespace lhrs

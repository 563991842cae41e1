#include "fs/operations/trash.h"

#include "common/addressing/features.h"
#include "fs/operations/create.h"
#include "fs/operations/remove.h"

namespace lhrs {
namespace {

// Returns the inode.
Task<Result<pb::Inode*>> take_from_trash(Operation& operation, const Key& trashed) {
  CO_LET(const Version record, co_await operation.get(trashed));
  if (!record.content) co_return posix(ESTALE);
  operation.transaction().erase(trashed);
  CO_LET(pb::Inode * inode, co_await operation.inode(inode_in_trash(trashed)));
  inode->set_trashed(std::max<uint32_t>(inode->trashed(), 1) - 1);
  co_return inode;
}

}  // namespace

void keep_in_trash(Operation& operation, const NamePlace& place, const pb::Inode& parent,
                   InodeId id, pb::Inode& inode) {
  const Client& client = operation.client();
  const auto kept_for = time_unless_off(client.settings().trash_ms());
  if (!kept_for || !has_feature(client.locator().map().volume(), Feature::kTrash)) return;
  reached("name kept in the trash");
  const auto directory = place.shard == place.directory
                             ? std::nullopt
                             : operation.catalog().cached_inode(place.directory);
  pb::Trashed trashed;
  trashed.set_directory(raw(place.directory));
  trashed.set_name(place.name);
  trashed.set_time(client.runtime().wall_time());
  *trashed.mutable_directory_mtime() = directory ? directory->data.mtime() : parent.mtime();
  pb::Envelope::Content content;
  content.set_value(trashed.SerializeAsString());
  operation.transaction().overwrite(Version::of(
      trash_key(trashed.time() + kept_for->count(), id, inode.name_version()), std::move(content)));
  inode.set_trashed(inode.trashed() + 1);
}

Task<Result<bool>> purge_name(Operation& operation, const Key& trashed) {
  operation.transaction().use_reserve = true;
  operation.mark_transient();
  const auto inode = co_await take_from_trash(operation, trashed);
  if (!inode && !is_errno(inode.error(), ESTALE)) co_return inode.error();
  if (!inode || !is_orphan(**inode)) co_return false;
  co_return co_await discard(operation, inode_in_trash(trashed));
}

Task<Result<pb::Inode>> restore_name(Operation& operation, const Key& trashed,
                                     const NamePlace& place) {
  const InodeId id = inode_in_trash(trashed);
  CO_LET(pb::Inode * parent, co_await claim_name(operation, place));
  CO_LET(pb::Inode * inode, co_await take_from_trash(operation, trashed));
  if (inode->links() >= kMostLinks) co_return posix(EMLINK);
  if (inode->links() == 0) inherit_realms(id, *inode, *parent);
  // Its other names may have left the quotas that this one returns to.
  for (const uint64_t realm : parent->realms()) set_realm(*inode, InodeId{realm}, true);
  inode->set_links(inode->links() + 1);
  if (S_ISDIR(inode->mode())) {
    inode->set_links(2);
    inode->set_parent(raw(place.directory));
    inode->set_incarnation(inode->incarnation() + 1);
    parent->set_links(parent->links() + 1);
  }
  *inode->mutable_ctime() = operation.now();
  operation.put_entry(place, id, inode->mode());
  co_return *inode;
}

}  // namespace lhrs

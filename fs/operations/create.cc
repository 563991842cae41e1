#include "fs/operations/create.h"

#include <sys/stat.h>

#include "fs/metadata/acl.h"

namespace lhrs {
namespace {

void add_attribute(Operation& operation, InodeId id, std::string_view name, std::string value) {
  operation.create_inode(id).add_attribute_names(std::string(name));
  operation.transaction().put(key_of(Kind::kAttribute, id, name), std::move(value));
}

// A default ACL takes the place of the umask.
Task<Status> inherit_permissions(Operation& operation, const NamePlace& place, InodeId id,
                                 uint32_t umask) {
  CO_LET(const pb::Inode* parent, co_await operation.directory(place));
  // Checking the directory of a shard would take two phases, so that may lag as attributes do.
  const bool checked = place.shard == place.directory;
  Inode directory;
  if (!checked) {
    CO_LET(directory,
           co_await operation.catalog().inode(place.directory, Catalog::Freshness::kRecent));
    parent = &directory.data;
  }
  pb::Inode& inode = operation.create_inode(id);
  if ((parent->mode() & S_ISGID) != 0) {
    inode.set_gid(parent->gid());
    if (S_ISDIR(inode.mode())) inode.set_mode(inode.mode() | S_ISGID);
  }
  if (S_ISLNK(inode.mode())) co_return Ok{};
  Version stored{key_of(Kind::kAttribute, place.directory, kDefaultAcl)};
  if (has_attribute(*parent, kDefaultAcl)) {
    CO_LET(stored,
           co_await (checked ? operation.get(stored.key) : operation.catalog().get(stored.key)));
  }
  if (!stored.content) {
    inode.set_mode(inode.mode() & ~(umask & ACCESSPERMS));
    co_return Ok{};
  }
  CO_LET(Acl acl, Acl::parse(stored.content->value()));
  if (S_ISDIR(inode.mode())) add_attribute(operation, id, kDefaultAcl, acl.value());
  inode.set_mode(inode.mode() & (acl.permissions() | ~uint32_t{ACCESSPERMS}));
  acl.set_permissions(inode.mode());
  if (acl.extended()) add_attribute(operation, id, kAccessAcl, acl.value());
  co_return Ok{};
}

}  // namespace

Task<Result<pb::Inode*>> claim_name(Operation& operation, const NamePlace& place) {
  CO_LET(pb::Inode * parent, co_await operation.directory(place));
  CO_LET(const auto existing, co_await operation.entry(place));
  if (existing) co_return posix(EEXIST);
  operation.touch(*parent);
  operation.delegate(place.shard);
  operation.transaction().primary = hash_of(place.shard);
  co_return parent;
}

Task<Result<pb::Inode>> create_inode(Operation& operation, const Credentials& who,
                                     const NamePlace& place, InodeId id, const NewInode& wanted) {
  CO_LET(pb::Inode * parent, co_await claim_name(operation, place));
  pb::Inode& inode = make_inode(operation, id, wanted.mode, who.uid, who.gid);
  inode.set_device(wanted.device);
  inode.set_target(wanted.target);
  inode.set_size(wanted.target.size());
  inherit_realms(id, inode, *parent);
  if (S_ISDIR(wanted.mode)) {
    inode.set_parent(raw(place.directory));
    parent->set_links(parent->links() + 1);
  }
  // Otherwise the mount is not alone here.
  if (operation.catalog().delegations().contention().allows(place.shard) || S_ISDIR(wanted.mode))
    operation.delegate(id);
  CO_TRY(co_await inherit_permissions(operation, place, id, who.umask));
  operation.put_entry(place, id, wanted.mode);
  co_return inode;
}

Task<Result<pb::Inode>> create_unnamed(Operation& operation, const Credentials& who,
                                       InodeId directory, InodeId id, uint32_t mode) {
  const NamePlace place{directory, directory};
  CO_TRY(co_await operation.directory(place));
  pb::Inode& inode = make_inode(operation, id, mode, who.uid, who.gid);
  inode.set_links(0);
  CO_TRY(co_await inherit_permissions(operation, place, id, who.umask));
  CO_TRY(co_await operation.add_reclaim_job(id));
  operation.commit_at_once();
  co_return inode;
}

}  // namespace lhrs

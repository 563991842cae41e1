#include <sys/stat.h>

#include "fs/vfs/acl.h"
#include "fs/vfs/vfs.h"

namespace lhrs {
namespace {

constexpr size_t kLongestTarget = 4095;

void add_attribute(Operation& operation, InodeId id, std::string_view name, std::string value) {
  operation.create_inode(id).add_attribute_names(std::string(name));
  operation.transaction().put(key_of(Kind::kAttribute, id, name), std::move(value));
}

// A default ACL takes the place of the umask.
Task<Status> inherit_permissions(Operation& operation, InodeId directory, InodeId id,
                                 uint32_t umask) {
  CO_LET(const pb::Inode* parent, co_await operation.inode(directory));
  pb::Inode& inode = operation.create_inode(id);
  if ((parent->mode() & S_ISGID) != 0) {
    inode.set_gid(parent->gid());
    if (S_ISDIR(inode.mode())) inode.set_mode(inode.mode() | S_ISGID);
  }
  if (S_ISLNK(inode.mode())) co_return Ok{};
  if (std::ranges::find(parent->attribute_names(), kDefaultAcl) ==
      parent->attribute_names().end()) {
    inode.set_mode(inode.mode() & ~(umask & ACCESSPERMS));
    co_return Ok{};
  }
  CO_LET(const Version stored,
         co_await operation.get(key_of(Kind::kAttribute, directory, kDefaultAcl)));
  CO_LET(Acl acl, Acl::parse(stored.content ? stored.content->value() : ""));
  if (S_ISDIR(inode.mode())) add_attribute(operation, id, kDefaultAcl, acl.value());
  inode.set_mode(inode.mode() & (acl.permissions() | ~uint32_t{ACCESSPERMS}));
  acl.set_permissions(inode.mode());
  if (acl.extended()) add_attribute(operation, id, kAccessAcl, acl.value());
  co_return Ok{};
}

// Checks that the name is free, and marks the directory as changed.
Task<Result<pb::Inode*>> make_room(Operation& operation, InodeId directory, std::string_view name) {
  CO_LET(pb::Inode * parent, co_await operation.directory(directory));
  CO_LET(const auto existing, co_await operation.entry(directory, name));
  if (existing) co_return posix(EEXIST);
  operation.touch(*parent);
  operation.transaction().primary = hash_of(directory);
  co_return parent;
}

}  // namespace

// No inode number is used twice, so it serves as a file handle.
Task<Result<Inode>> Vfs::lookup_dots(InodeId id, bool parent) {
  CO_LET(Inode inode, co_await catalog_.inode(id, Catalog::Freshness::kNow));
  if (parent) {
    if (!S_ISDIR(inode.data.mode())) co_return posix(ENOTDIR);
    CO_LET(inode, co_await catalog_.inode(InodeId{inode.data.parent()}, Catalog::Freshness::kNow));
  }
  if (inode.data.links() == 0 && !files_.files.contains(inode.id)) co_return posix(ESTALE);
  co_return hold(std::move(inode));
}

Task<Result<Inode>> Vfs::lookup(InodeId directory, std::string name, uint32_t pid) {
  if (name == "." || name == "..") co_return co_await lookup_dots(directory, name == "..");
  auto found = co_await catalog_.lookup(directory, std::move(name));
  if (const auto retry = std::ranges::find(retries_, pid, &Retry::pid); retry != retries_.end()) {
    retry->looked_up = true;
    if (!found) retries_.erase(retry);
  }
  if (found) co_return hold(std::move(*found));
  if (is_errno(found.error(), ENOENT)) {
    // The name may be in another directory that has taken this one's place.
    const auto parent = co_await catalog_.inode(directory, Catalog::Freshness::kAny);
    if (parent && renamed(*parent)) co_return posix(ESTALE);
  }
  co_return found;
}

Task<Result<Inode>> Vfs::create(Credentials who, InodeId directory, std::string name,
                                NewInode wanted) {
  if (wanted.target.size() > kLongestTarget) co_return posix(ENAMETOOLONG);
  if (S_ISREG(wanted.mode)) CO_TRY(co_await presence_.check_room());
  CO_LET(const uint64_t serial, co_await presence_.next_serial());
  const bool is_directory = S_ISDIR(wanted.mode);
  // Directories spread over the buckets; all else stays with its entry.
  Inode made{make_inode_id(serial, is_directory ? client_.runtime().random() : hash_of(directory)),
             {},
             client_.runtime().now()};
  // In the lease before it has a name, or it could be deleted while the answer is on its way.
  const auto listed = S_ISREG(wanted.mode) ? files_.open(made.id) : nullptr;
  CO_TRY(co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    CO_LET(pb::Inode * parent, co_await make_room(operation, directory, name));
    pb::Inode& inode = make_inode(operation, made.id, wanted.mode, who.uid, who.gid);
    inode.set_device(wanted.device);
    inode.set_target(wanted.target);
    inode.set_size(wanted.target.size());
    if (is_directory) {
      inode.set_parent(raw(directory));
      parent->set_links(parent->links() + 1);
      // So the fsync of a file need not ask whether the directories above it have survived.
      operation.transaction().sync = true;
    }
    CO_TRY(co_await inherit_permissions(operation, directory, made.id, who.umask));
    operation.put_entry(directory, name, made.id, wanted.mode);
    made.data = inode;
    co_return Ok{};
  }));
  co_return hold(std::move(made));
}

Task<Result<Inode>> Vfs::link(InodeId id, InodeId directory, std::string name) {
  Inode linked{id, {}, client_.runtime().now()};
  CO_TRY(co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    CO_TRY(co_await make_room(operation, directory, name));
    CO_LET(pb::Inode * inode, co_await operation.inode(id));
    if (S_ISDIR(inode->mode())) co_return posix(EPERM);
    if (inode->links() == 0) co_return posix(ESTALE);
    if (inode->links() >= kMostLinks) co_return posix(EMLINK);
    inode->set_links(inode->links() + 1);
    *inode->mutable_ctime() = operation.now();
    operation.put_entry(directory, name, id, inode->mode());
    linked.data = *inode;
    co_return Ok{};
  }));
  co_return hold(std::move(linked));
}

// Takes one name from the inode. The caller erases or replaces the entry.
Task<Result<Vfs::Unlinked>> Vfs::unlink(Operation& operation, InodeId id, pb::Inode& parent) {
  CO_LET(pb::Inode * inode, co_await operation.inode(id));
  if (S_ISDIR(inode->mode())) {
    pb::Read request;
    *request.mutable_range() = with_prefix(key_of(Kind::kEntry, id).name);
    operation.transaction().empty[hash_of(id)] = request.range();
    request.set_limit(1);
    for (;;) {
      CO_LET(Found found, co_await client_.read(FileId::kNames, hash_of(id), request));
      if (found.records.empty()) break;
      CO_LET(const Version entry,
             co_await catalog_.transactor().interpret(std::move(found.records.front())));
      if (entry.content) co_return posix(ENOTEMPTY);
      CO_TRY(co_await catalog_.transactor().clear_intent(entry));
    }
    parent.set_links(parent.links() - 1);
    inode->set_links(1);
  }
  inode->set_links(inode->links() - 1);
  inode->set_name_version(inode->name_version() + 1);
  *inode->mutable_ctime() = operation.now();
  operation.transaction().use_reserve = true;
  Unlinked unlinked{{id, *inode}, inode->links() == 0 && S_ISREG(inode->mode())};
  if (unlinked.orphaned) {
    CO_TRY(co_await operation.add_chore(id));
  } else if (inode->links() == 0) {
    CO_TRY(co_await erase_with_belongings(operation, id));
  }
  co_return unlinked;
}

void Vfs::after_unlink(Unlinked unlinked) {
  Inode& inode = unlinked.inode;
  renamed(inode);
  if (unlinked.orphaned) {
    janitor_.notice(inode.id, true);
  } else if (inode.data.links() == 0 && held_.contains(inode.id)) {
    inode.data.clear_attribute_names();
    removed_[inode.id] = std::move(inode.data);
  }
}

Task<Status> Vfs::remove(InodeId directory, std::string name, bool is_directory) {
  Unlinked unlinked;
  CO_TRY(co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    CO_LET(pb::Inode * parent, co_await operation.directory(directory));
    CO_LET(const auto entry, co_await operation.entry(directory, name));
    if (!entry) co_return posix(ENOENT);
    if (S_ISDIR(entry->type()) != is_directory) co_return posix(is_directory ? ENOTDIR : EISDIR);
    CO_LET(unlinked, co_await unlink(operation, InodeId{entry->inode()}, *parent));
    operation.transaction().erase(entry_key(directory, name));
    operation.transaction().primary = hash_of(directory);
    operation.touch(*parent);
    co_return Ok{};
  }));
  after_unlink(std::move(unlinked));
  co_return Ok{};
}

}  // namespace lhrs

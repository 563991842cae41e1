#include "fs/metadata/operation.h"

#include <sys/stat.h>

namespace lhrs {

Task<Result<Version>> Operation::get(Key key) {
  if (const auto item = transaction_.items.find(key); item != transaction_.items.end()) {
    co_return item->second.written.value_or(item->second.read);
  }
  auto cached = use_cache_ ? catalog_.find(key) : std::nullopt;
  guessed_ |= cached.has_value();
  CO_LET(Version version,
         cached ? std::move(cached->version) : co_await catalog_.get(std::move(key)));
  transaction_.rest_on(version);
  co_return version;
}

Task<Result<Version>> Operation::get_rare(Key key) {
  if (use_cache_ && !catalog_.find(key)) {
    guessed_ = true;
    transaction_.rest_on(Version{key});
  }
  return get(std::move(key));
}

Task<Result<pb::Inode*>> Operation::inode(InodeId id) {
  if (const auto known = inodes_.find(id); known != inodes_.end()) co_return &known->second;
  const Key key = inode_key(id);
  CO_LET(Version version, co_await get(key));
  CO_LET(Inode inode, inode_in(version, {}));
  const Runtime& runtime = client().runtime();
  const Time start = runtime.now();
  while (catalog_.recaller_.is_in_the_way(inode.data, Recaller::Need::kToChange, {})) {
    if (runtime.now() > start + client().io_timeout() + 5s)
      co_return unavailable("other mounts keep taking the same inode");
    CO_TRY(
        co_await catalog_.recaller_.recall(id, inode.data.delegation(), Recaller::Need::kToChange));
    CO_LET(version, co_await catalog_.get(key));
    transaction_.items.at(key).read = version;
    CO_LET(inode, inode_in(version, {}));
  }
  waited_ += runtime.now() - start;
  co_return &(inodes_[id] = std::move(inode.data));
}

void Operation::delegate(InodeId id, bool buffers) {
  catalog_.delegations().mark(id, inodes_.at(id), buffers || catalog_.committer().writes_back);
}

Task<Status> Operation::guard_directories() {
  std::vector<InodeId> unread;
  for (const auto& [key, item] : transaction_.items) {
    if (kind_of(key) != Kind::kEntry || !item.written) continue;
    const InodeId directory{owner_of(key)};
    if (!inodes_.contains(directory) && !transaction_.items.contains(inode_key(directory)))
      unread.push_back(directory);
  }
  for (const InodeId directory : unread) {
    const auto read = co_await inode(directory);
    if (!read && !is_errno(read.error(), ESTALE)) co_return read.error();
  }
  co_return Ok{};
}

bool Operation::is_certain() {
  return !transaction_.items.empty() && transaction_.empty.empty() &&
         std::ranges::all_of(transaction_.items, [this](const auto& item) {
           const auto now = catalog_.committer().certain(item.first);
           return now && now->stored == item.second.read.stored;
         });
}

Task<Result<pb::Inode*>> Operation::directory(InodeId id) {
  CO_LET(pb::Inode * inode, co_await this->inode(id));
  if (!S_ISDIR(inode->mode())) co_return posix(ENOTDIR);
  co_return inode;
}

void Operation::erase_inode(InodeId id) {
  inodes_.erase(id);
  transaction_.erase(inode_key(id));
}

Task<Result<std::optional<pb::Entry>>> Operation::entry(InodeId directory, std::string_view name) {
  if (name.size() > kLongestName) co_return posix(ENAMETOOLONG);
  CO_LET(const Version version, co_await get(entry_key(directory, name)));
  CO_LET(pb::Entry entry, value_of<pb::Entry>(version));
  co_return version.content ? std::optional(std::move(entry)) : std::nullopt;
}

void Operation::put_entry(InodeId directory, std::string_view name, InodeId id, uint32_t mode) {
  pb::Entry entry;
  entry.set_inode(raw(id));
  entry.set_type(mode & S_IFMT);
  // The tag lets a bucket return the inode with the entry.
  transaction_.put(entry_key(directory, name), entry.SerializeAsString(), raw(id));
}

Task<Status> Operation::add_reclaim_job(InodeId id) {
  CO_LET(const Version job, co_await get_rare(key_of(Kind::kReclaimJob, id)));
  if (!job.content) transaction_.put(job.key, "");
  co_return Ok{};
}

pb::Inode& make_inode(Operation& operation, InodeId id, uint32_t mode, uint32_t uid, uint32_t gid) {
  pb::Inode& inode = operation.create_inode(id);
  inode.set_mode(mode);
  inode.set_uid(uid);
  inode.set_gid(gid);
  inode.set_links(S_ISDIR(mode) ? 2 : 1);
  *inode.mutable_atime() = operation.now();
  operation.touch(inode);
  return inode;
}

Task<Status> erase_with_belongings(Operation& operation, InodeId id) {
  CO_LET(const pb::Inode* inode, co_await operation.inode(id));
  if (!has_many_attributes(*inode)) {
    for (const std::string& name : inode->attribute_names()) {
      CO_LET(const Version attribute, co_await operation.get(key_of(Kind::kAttribute, id, name)));
      operation.transaction().erase(attribute.key);
    }
  }
  CO_LET(const Version locks, co_await operation.get_rare(key_of(Kind::kLocks, id)));
  if (locks.content) operation.transaction().erase(locks.key);
  operation.erase_inode(id);
  co_return Ok{};
}

void make_directory(Operation& operation, InodeId id, InodeId parent, uint32_t uid, uint32_t gid) {
  constexpr uint32_t kMode = S_IFDIR | 0755;
  make_inode(operation, id, kMode, uid, gid).set_parent(raw(parent));
}

bool Operation::finalize() {
  for (auto& [id, inode] : inodes_) {
    // Any mount may delete it.
    if (inode.links() == 0) inode.clear_delegation();
    const Key key = inode_key(id);
    transaction_.rest_on(Version{key});
    const Version& read = transaction_.items.at(key).read;
    std::string value = inode.SerializeAsString();
    if (!read.content || read.content->value() != value) {
      transaction_.put(key, std::move(value), revision_of(read) + 1);
    }
  }
  bool writes = false;
  for (const auto& [key, item] : transaction_.items) {
    writes |= item.written.has_value();
    const Kind kind = kind_of(key);
    if (item.written && part_ &&
        (kind == Kind::kInode || kind == Kind::kEntry || kind == Kind::kAttribute))
      commit_.subjects.emplace(InodeId{owner_of(key)}, *part_);
  }
  return writes;
}

}  // namespace lhrs

#include "fs/metadata/operation.h"

#include <sys/stat.h>

#include "common/coding/checksum.h"
#include "common/runtime/coverage.h"
#include "fs/metadata/truncation.h"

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
  const IoDeadline deadline = catalog_.deadline();
  while (catalog_.recaller_.is_in_the_way(inode.data, Recaller::Need::kToChange, {})) {
    if (deadline.has_passed()) co_return unavailable("other mounts keep taking the same inode");
    CO_TRY(
        co_await catalog_.recaller_.recall(id, inode.data.delegation(), Recaller::Need::kToChange));
    CO_LET(version, co_await catalog_.get(key));
    transaction_.items.at(key).read = version;
    CO_LET(inode, inode_in(version, {}));
  }

  charge(transaction_.counts, id, inode.data, -1);
  pb::Inode& own = inodes_[id] = std::move(inode.data);
  // A close that this change dooms may have its block on the way.
  if (S_ISREG(own.mode()) && own.data_version() == 0 && own.generation() == 0 &&
      !catalog_.read_only && catalog_.recaller_.awaits_late_holder(own)) {
    reached("late holder's block fenced");
    CO_TRY(co_await cut_off(*this, id, own, 0));
  }
  co_return &own;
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

Task<Result<pb::Inode*>> Operation::directory(const NamePlace& place) {
  const auto found = co_await inode(place.shard);
  if (!found && place.shard != place.directory && is_errno(found.error(), ESTALE))
    co_return wrong_shard();
  if (found && !S_ISDIR((*found)->mode())) co_return posix(ENOTDIR);
  // It is in the trash.
  if (found && (*found)->links() == 0) co_return posix(ESTALE);
  co_return found;
}

void Operation::erase_inode(InodeId id) {
  inodes_.erase(id);
  transaction_.erase(inode_key(id));
}

Task<Result<std::optional<pb::Entry>>> Operation::entry(const NamePlace& place) {
  CO_LET(const pb::Inode* parent, co_await directory(place));
  CO_LET(const Version version, co_await get(entry_key(place.shard, place.name)));
  if (!version.content && parent->has_shards()) co_return wrong_shard();
  CO_LET(pb::Entry entry, value_of<pb::Entry>(version));
  co_return version.content ? std::optional(std::move(entry)) : std::nullopt;
}

void Operation::put_entry(const NamePlace& place, InodeId id, uint32_t mode) {
  pb::Entry entry;
  entry.set_inode(raw(id));
  entry.set_type(mode & S_IFMT);
  // The tag lets a bucket return the inode with the entry.
  transaction_.put(entry_key(place.shard, place.name), entry.SerializeAsString(), raw(id));
}

Task<Result<bool>> Operation::is_emptied_by_queue(InodeId id, const pb::NameRange& entries) {
  if (catalog_.delegations().is_empty(id)) co_return true;
  const std::map<std::string, bool> queued = catalog_.committer().queue().find(entries);
  if (std::ranges::any_of(queued, [](const auto& entry) { return entry.second; })) co_return false;
  pb::Read request;
  *request.mutable_range() = entries;
  request.set_length(0);
  request.set_limit(queued.size() + 1);
  CO_LET(const Found found,
         co_await catalog_.client().read(FileId::kNames, hash_of(id), std::move(request)));
  co_return !found.more && std::ranges::all_of(found.records, [&](const Record& record) {
    return queued.contains(record.key.name);
  });
}

Task<Status> Operation::expect_empty(InodeId id) {
  CO_LET(const pb::Inode* own, co_await inode(id));
  if (has_any_shard(*own)) co_return posix(ENOTEMPTY);
  pb::Read request;
  *request.mutable_range() = with_prefix(key_of(Kind::kEntry, id).name);
  request.set_limit(1);
  transaction_.empty.emplace(hash_of(id), request.range());
  // A guess that fails costs little unless it takes two phases.
  const auto has_its_hash = [id](const auto& item) { return item.first.hash == hash_of(id); };
  if (use_cache_ && own->links() == 2 && std::ranges::all_of(transaction_.items, has_its_hash)) {
    guessed_ = true;
    bool certain = false;
    if (catalog_.committer().writes_back && catalog_.delegations().may_buffer(id)) {
      CO_LET(certain, co_await is_emptied_by_queue(id, request.range()));
    }
    if (certain) reached("directory emptied by the queue");
    commit_.may_wait &= certain;
    co_return Ok{};
  }
  commit_.may_wait = false;
  CO_TRY(co_await catalog_.committer().drain());
  for (;;) {
    CO_LET(Found found, co_await catalog_.client().read(FileId::kNames, hash_of(id), request));
    if (found.records.empty()) co_return Ok{};
    CO_LET(const Version entry,
           co_await catalog_.transactor().interpret(std::move(found.records.front())));
    if (entry.content) co_return posix(ENOTEMPTY);
    CO_TRY(co_await catalog_.transactor().clear_intent(entry));
  }
}

Task<Status> Operation::expect_head(InodeId id) {
  if (use_cache_) co_return Ok{};
  CO_LET(const auto versions, co_await catalog_.read_inodes({id}, Catalog::Reading::kWithHeads));
  transaction_.rest_on(versions.front());
  co_return Ok{};
}

Task<Result<Bytes>> Operation::head(InodeId id) {
  CO_LET(const pb::Inode* read, co_await inode(id));
  Inode current{id, *read};
  CO_LET(Bytes bytes, co_await catalog_.head_of(current));
  outdated_ = current.data.head().checksum() != read->head().checksum();
  if (outdated_) co_return unavailable("other mounts keep changing the file");
  co_return bytes;
}

void Operation::set_head(InodeId id, Bytes bytes) {
  pb::Inode& inode = inodes_.at(id);
  pb::Head& head = *inode.mutable_head();
  const uint64_t page_size = client().settings().page_size();
  const uint64_t before = std::min(round_up(head.length(), page_size), inode.allocated());
  inode.set_allocated(inode.allocated() - before + round_up(bytes.size(), page_size));
  head.set_length(bytes.size());
  head.set_checksum(bytes.empty() ? 0 : hash_bytes(bytes.text()) & ~kLostFlag);
  // Without an envelope, since it never takes part in two phases.
  Version version{head_key(id)};
  if (!bytes.empty()) {
    version.stored = bytes.text();
    version.content.emplace().set_tag(head.checksum());
  }
  transaction_.overwrite(std::move(version));
  catalog_.heads().remember(id, head.checksum(), std::move(bytes));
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
  // Locks on anything else never leave the kernel.
  if (S_ISREG(inode->mode())) {
    CO_LET(const Version locks, co_await operation.get_rare(key_of(Kind::kLocks, id)));
    if (locks.content) operation.transaction().erase(locks.key);
  }
  if (inode->has_head()) operation.set_head(id, {});
  operation.erase_inode(id);
  co_return Ok{};
}

void make_directory(Operation& operation, InodeId id, InodeId parent, uint32_t uid, uint32_t gid) {
  constexpr uint32_t kMode = S_IFDIR | 0755;
  make_inode(operation, id, kMode, uid, gid).set_parent(raw(parent));
}

// Only a sample of the names counts, so that most changes within a tick leave the inode alone.
void Operation::count_entries() {
  const uint32_t sample = std::max<uint32_t>(client().runtime().limits().names_per_shard / 256, 1);
  for (const auto& [key, item] : transaction_.items) {
    if (kind_of(key) != Kind::kEntry || !item.written ||
        item.written->content.has_value() == item.read.content.has_value())
      continue;
    const auto parent = inodes_.find(InodeId{owner_of(key)});
    if (parent == inodes_.end()) continue;
    pb::Inode& inode = parent->second;
    if (inode.has_shards()) {
      inode.mutable_shards()->set_removals(inode.shards().removals() + 1);
    } else if (entry_offset(entry_name(key)) % sample == 0) {
      inode.set_names(item.written->content ? inode.names() + sample
                                            : inode.names() - std::min(inode.names(), sample));
    }
  }
}

InodeId Operation::subject_of(InodeId id) const {
  const auto inode = inodes_.find(id);
  return inode == inodes_.end() || inode->second.shard_of() == 0
             ? id
             : InodeId{inode->second.shard_of()};
}

bool Operation::finalize() {
  count_entries();
  for (auto& [id, inode] : inodes_) {
    // Any mount may delete it.
    if (inode.links() == 0) inode.clear_delegation();
    charge(transaction_.counts, id, inode, 1);
    const Key key = inode_key(id);
    transaction_.rest_on(Version{key});
    const Version& read = transaction_.items.at(key).read;
    std::string value = inode.SerializeAsString();
    if (!read.content || read.content->value() != value) {
      transaction_.put(key, std::move(value), revision_of(read) + 1);
    }
  }
  std::erase_if(transaction_.counts, [](const auto& count) { return count.second == 0; });
  bool writes = false;
  for (const auto& [key, item] : transaction_.items) {
    writes |= item.written.has_value();
    const Kind kind = kind_of(key);
    if (item.written && part_ &&
        (kind == Kind::kInode || kind == Kind::kEntry || kind == Kind::kAttribute))
      commit_.subjects.emplace(subject_of(InodeId{owner_of(key)}), *part_);
  }
  return writes;
}

}  // namespace lhrs

#include "fs/metadata/catalog.h"

#include <sys/stat.h>

#include "common/runtime/concurrency.h"

namespace lhrs {
namespace {

constexpr uint32_t kEntriesPerPage = 256;

bool same_reads(const Transaction& a, const Transaction& b) {
  return std::ranges::equal(a.items, b.items, [](const auto& x, const auto& y) {
    return x.first == y.first && x.second.read.stored == y.second.read.stored;
  });
}

Result<Inode> inode_in(const Version& version, Time as_of) {
  if (!version.content) return posix(ESTALE);
  LET(pb::Inode data, value_of<pb::Inode>(version));
  return Inode{InodeId{owner_of(version.key)}, std::move(data), as_of};
}

}  // namespace

const Catalog::Cached* Catalog::find(const std::string& name, Duration max_age) {
  const Cached* cached = cache_.find(name);
  return cached != nullptr && client_.runtime().now() - cached->as_of < max_age ? cached : nullptr;
}

Task<Result<std::map<std::string, Version>>> Catalog::remember_all(std::vector<Record> records,
                                                                   Moment moment) {
  std::map<std::string, Version> versions;
  for (Record& record : records) {
    const bool optional = record.followed;
    auto version = co_await transactor_.interpret(std::move(record));
    if (!version && optional) continue;
    CO_TRY(version);
    std::string name = version->key.name;
    versions[std::move(name)] = std::move(*version);
  }
  for (auto& [name, version] : versions) version = cache_.remember(std::move(version), moment);
  co_return versions;
}

Task<Result<Version>> Catalog::get(Key key, bool durable) {
  const Moment start = moment();
  CO_LET(Version version, co_await transactor_.get(std::move(key), durable));
  Version newest = cache_.remember(version, start);
  co_return durable ? version : newest;
}

Task<Result<Inode>> Catalog::inode(InodeId id, Freshness freshness) {
  Key key = inode_key(id);
  if (freshness <= Freshness::kRecent) {
    const Cached* cached =
        find(key.name, freshness == Freshness::kAny ? Duration::max() : kCacheTime);
    if (cached != nullptr) co_return inode_in(cached->version, cached->as_of);
  }
  const Time start = client_.runtime().now();
  CO_LET(const Version version, co_await get(std::move(key), freshness == Freshness::kDurable));
  co_return inode_in(version, start);
}

Task<Result<std::vector<Version>>> Catalog::volume_records(std::string prefix) {
  std::vector<Version> versions;
  pb::Read request;
  *request.mutable_range() = with_prefix(prefix);
  for (bool more = true; more;) {
    CO_LET(Found found, co_await client_.read(FileId::kNames, 0, request));
    more = found.more;
    for (Record& record : found.records) {
      request.mutable_range()->set_from(record.key.name + '\0');
      CO_LET(versions.emplace_back(), co_await transactor_.interpret(std::move(record)));
    }
  }
  co_return versions;
}

Task<Result<Inode>> Catalog::lookup(InodeId directory, std::string name) {
  if (name.size() > kLongestName) co_return posix(ENAMETOOLONG);
  const Key key = entry_key(directory, name);
  pb::Read request;
  request.mutable_range()->set_from(key.name);
  request.mutable_range()->set_to(key.name + '\0');
  request.set_follow(prefix_of(Kind::kInode));
  request.add_names(inode_key(directory).name);
  for (uint64_t missing = 0;;) {
    const Moment start = moment();
    CO_LET(Found found, co_await client_.read(FileId::kNames, key.hash, request));
    CO_LET(auto versions, co_await remember_all(std::move(found.records), start));
    if (!versions[key.name].content) {
      CO_TRY(transactor_.check_absence(found));
      if (!versions[key.name].stored) cache_.remember(Version{key}, start);
      co_return posix(versions[inode_key(directory).name].content ? ENOENT : ESTALE);
    }
    CO_LET(const pb::Entry entry, value_of<pb::Entry>(versions[key.name]));
    const InodeId id{entry.inode()};
    const Version& followed = versions[inode_key(id).name];
    auto child =
        followed.content ? inode_in(followed, start.time) : co_await inode(id, Freshness::kNow);
    if (child || !is_errno(child.error(), ESTALE)) co_return child;
    // Either it was removed since its entry was read, or the entry dangles.
    if (std::exchange(missing, entry.inode()) == entry.inode()) co_return posix(EIO);
  }
}

Task<Result<std::vector<DirectoryEntry>>> Catalog::list(InodeId directory, std::string& from) {
  pb::Read request;
  *request.mutable_range() = with_prefix(key_of(Kind::kEntry, directory).name);
  request.mutable_range()->set_from(from);
  request.set_limit(kEntriesPerPage);
  request.set_follow(prefix_of(Kind::kInode));
  const Moment start = moment();
  CO_LET(Found found,
         co_await client_.read(FileId::kNames, hash_of(directory), std::move(request)));
  CO_TRY(transactor_.check_absence(found));
  CO_LET(const auto versions, co_await remember_all(std::move(found.records), start));
  std::vector<DirectoryEntry> entries;
  for (const auto& [name, version] : versions) {
    if (name.front() != raw(Kind::kEntry)) continue;
    from = name + '\0';
    if (!version.content) continue;
    CO_LET(const pb::Entry entry, value_of<pb::Entry>(version));
    entries.push_back({std::string(entry_name(version.key)), InodeId{entry.inode()}, entry.type()});
  }
  if (!found.more) from.clear();
  co_return entries;
}

std::optional<Inode> Catalog::cached_inode(InodeId id) {
  const Cached* cached = find(inode_key(id).name);
  if (cached == nullptr) return std::nullopt;
  auto inode = inode_in(cached->version, cached->as_of);
  return inode ? std::optional(std::move(*inode)) : std::nullopt;
}

std::optional<Inode> Catalog::cached_child(InodeId directory, const DirectoryEntry& entry) {
  const Cached* named = find(entry_key(directory, entry.name).name, kCacheTime);
  if (named == nullptr || revision_of(named->version) != raw(entry.inode)) return std::nullopt;
  const Cached* cached = find(inode_key(entry.inode).name, kCacheTime);
  if (cached == nullptr) return std::nullopt;
  auto inode = inode_in(cached->version, std::min(named->as_of, cached->as_of));
  return inode ? std::optional(std::move(*inode)) : std::nullopt;
}

Task<Status> Catalog::run(Body body) {
  Runtime& runtime = client_.runtime();
  const Time deadline = runtime.now() + client_.io_timeout();
  Backoff backoff(runtime, 100us, 50ms);
  Transaction last;
  for (bool first = true;; first = false) {
    Operation operation(*this, first);
    Status status = co_await body(operation);
    if (!status || !operation.finalize()) {
      if (!status && !status.is(Code::kPosix)) co_return status;
      // Without a commit, only reading the same twice shows that the records were so at one moment.
      const bool proven = status || operation.transaction_.items.size() < 2 ||
                          same_reads(last, operation.transaction_);
      if (!operation.guessed_ && (proven || runtime.now() >= deadline)) co_return status;
      last = std::move(operation.transaction_);
      continue;
    }
    status = co_await commit(operation);
    if (!status.is(Code::kConflict)) co_return status;
    if (runtime.now() >= deadline)
      co_return unavailable("other mounts keep changing the same records");
    if (!first) co_await backoff.pause();
  }
}

Task<Status> Catalog::commit(const Operation& operation) {
  const Moment sent = moment();
  const UnsyncedWrites::Moment begun = unsynced_.moment();
  const auto written = co_await transactor_.commit(operation.transaction_);
  if (written.is(Code::kConflict)) co_return written.error();
  for (const auto& [key, item] : operation.transaction_.items) {
    if (!written) {
      cache_.forget(key.name);
      continue;
    }
    cache_.remember(item.written.value_or(item.read), sent);
    const Kind kind{key.name.front()};
    if (!written->synced && item.written && operation.part_ &&
        (kind == Kind::kInode || kind == Kind::kEntry || kind == Kind::kAttribute)) {
      unsynced_.add(FileId::kNames, written->log, written->number, InodeId{owner_of(key)},
                    *operation.part_, begun);
    }
  }
  CO_TRY(written);
  if (const auto& rollbacks = written->synced)
    unsynced_.settle(FileId::kNames, written->log.bucket, *rollbacks, begun);
  co_return Ok{};
}

Task<Result<Version>> Operation::get(Key key) {
  if (const auto item = transaction_.items.find(key); item != transaction_.items.end()) {
    co_return item->second.written.value_or(item->second.read);
  }
  const Catalog::Cached* cached = use_cache_ ? catalog_.find(key.name) : nullptr;
  guessed_ |= cached != nullptr;
  CO_LET(Version version,
         cached != nullptr ? cached->version : co_await catalog_.get(std::move(key)));
  transaction_.rest_on(version);
  co_return version;
}

Task<Result<Version>> Operation::get_rare(Key key) {
  if (use_cache_ && catalog_.find(key.name) == nullptr) {
    guessed_ = true;
    transaction_.rest_on(Version{key});
  }
  return get(std::move(key));
}

Task<Result<pb::Inode*>> Operation::inode(InodeId id) {
  if (const auto known = inodes_.find(id); known != inodes_.end()) co_return &known->second;
  CO_LET(const Version version, co_await get(inode_key(id)));
  CO_LET(Inode inode, inode_in(version, {}));
  co_return &(inodes_[id] = std::move(inode.data));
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
  for (const auto& [id, inode] : inodes_) {
    const Key key = inode_key(id);
    transaction_.rest_on(Version{key});
    const Version& read = transaction_.items.at(key).read;
    std::string value = inode.SerializeAsString();
    if (!read.content || read.content->value() != value) {
      transaction_.put(key, std::move(value), revision_of(read) + 1);
    }
  }
  return std::ranges::any_of(transaction_.items,
                             [](const auto& item) { return item.second.written.has_value(); });
}

}  // namespace lhrs

#include "fs/metadata/catalog.h"

#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"
#include "fs/metadata/operation.h"

namespace lhrs {
namespace {

constexpr uint32_t kEntriesPerPage = 256;

bool same_reads(const Transaction& a, const Transaction& b) {
  return std::ranges::equal(a.items, b.items, [](const auto& x, const auto& y) {
    return x.first == y.first && x.second.read.stored == y.second.read.stored;
  });
}

}  // namespace

Result<Inode> inode_in(const Version& version, Time as_of) {
  if (!version.content) return posix(ESTALE);
  LET(pb::Inode data, value_of<pb::Inode>(version));
  return Inode{InodeId{owner_of(version.key)}, std::move(data), as_of};
}

std::optional<Catalog::Cached> Catalog::find(const Key& key, Duration max_age) {
  const Time now = client_.runtime().now();
  if (auto version = committer_.certain(key)) return Cached{std::move(*version), now};
  if (const Version* queued = committer_.queue().find(key.name)) return Cached{*queued, now};
  const Cached* cached = cache_.find(key.name);
  return cached != nullptr && now - cached->as_of < max_age ? std::optional(*cached) : std::nullopt;
}

Version Catalog::remember(Version version, Moment sent) {
  const Version* queued = committer_.queue().find(version.key.name);
  return queued != nullptr ? *queued : cache_.remember(std::move(version), sent);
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
  for (auto& [name, version] : versions) version = remember(std::move(version), moment);
  co_return versions;
}

Task<Result<Version>> Catalog::get(Key key, bool durable) {
  if (const Version* queued = committer_.queue().find(key.name);
      queued != nullptr && !durable && delegations_.holds(InodeId{owner_of(key)}))
    co_return *queued;
  if (durable || committer_.queue().find(key.name) != nullptr) CO_TRY(co_await committer_.drain());
  const Moment start = moment();
  CO_LET(Version version, co_await transactor_.get(std::move(key), durable));
  Version newest = remember(version, start);
  co_return durable ? version : newest;
}

Task<Result<bool>> Catalog::recall_to_read(const Version& inode, Time as_of) {
  CO_LET(const pb::Inode data, value_of<pb::Inode>(inode));
  if (!recaller_.is_in_the_way(data, Recaller::Need::kToRead, as_of)) co_return false;
  CO_TRY(co_await recaller_.recall(InodeId{owner_of(inode.key)}, data.delegation(),
                                   Recaller::Need::kToRead));
  co_return true;
}

Task<Status> Catalog::recall(InodeId id) {
  CO_LET(const Inode found, co_await inode(id, Freshness::kNow));
  if (!recaller_.is_in_the_way(found.data, Recaller::Need::kToChange, found.as_of)) co_return Ok{};
  co_return co_await recaller_.recall(id, found.data.delegation(), Recaller::Need::kToChange);
}

Task<Result<Inode>> Catalog::inode(InodeId id, Freshness freshness) {
  const Key key = inode_key(id);
  if (freshness <= Freshness::kRecent) {
    if (const auto cached = find(key, freshness == Freshness::kAny ? Duration::max() : kCacheTime))
      co_return inode_in(cached->version, cached->as_of);
  } else if (freshness == Freshness::kNow) {
    if (const auto version = committer_.certain(key))
      co_return inode_in(*version, client_.runtime().now());
  }
  // One recall is enough: what the holder buffers after that is later than this call.
  for (bool recalled = freshness <= Freshness::kRecent;; recalled = true) {
    const Time start = client_.runtime().now();
    CO_LET(const Version version, co_await get(key, freshness == Freshness::kDurable));
    CO_LET(const bool again, recalled ? false : co_await recall_to_read(version, start));
    if (!again) co_return inode_in(version, start);
  }
}

Task<Status> Catalog::refresh(std::vector<InodeId> ids) {
  pb::Read request;
  for (const InodeId id : ids) request.add_names(inode_key(id).name);
  const Moment start = moment();
  CO_LET(Found found,
         co_await client_.read(FileId::kNames, hash_of(ids.front()), std::move(request)));
  CO_TRY(co_await remember_all(std::move(found.records), start));
  co_return Ok{};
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

// With the directory's inode, and those of the entries that share its bucket.
Task<Result<std::map<std::string, Version>>> Catalog::read_in(InodeId directory, pb::Read request,
                                                              bool& more) {
  const Key own = inode_key(directory);
  request.set_follow(prefix_of(Kind::kInode));
  request.add_names(own.name);
  for (bool recalled = false;; recalled = true) {
    const Moment start = moment();
    CO_LET(Found found, co_await client_.read(FileId::kNames, own.hash, request));
    more = found.more;
    const bool has_entry =
        !found.records.empty() && kind_of(found.records.front().key) == Kind::kEntry;
    if (request.limit() != 0 || !has_entry) CO_TRY(transactor_.check_absence(found));
    CO_LET(auto versions, co_await remember_all(std::move(found.records), start));
    if (request.limit() == 0 && !has_entry)
      remember(Version{{own.hash, request.range().from()}}, start);
    CO_LET(const bool again,
           recalled ? false : co_await recall_to_read(versions[own.name], start.time));
    if (!again) co_return versions;
  }
}

Task<Result<Inode>> Catalog::child_of(const Version& entry, const Version& followed, Time as_of) {
  if (followed.content) co_return inode_in(followed, as_of);
  CO_LET(const pb::Entry named, value_of<pb::Entry>(entry));
  const Key key = inode_key(InodeId{named.inode()});
  const Time start = client_.runtime().now();
  if (const auto version = committer_.certain(key)) co_return inode_in(*version, start);
  CO_LET(const Version version, co_await get(key));
  co_return inode_in(version, start);
}

Task<Result<Inode>> Catalog::lookup(InodeId directory, std::string name) {
  if (name.size() > kLongestName) co_return posix(ENAMETOOLONG);
  const Key key = entry_key(directory, name);
  if (const auto entry = committer_.certain(key)) {
    reached("lookup answered by a delegation");
    if (!entry->content) co_return posix(ENOENT);
    auto child = co_await child_of(*entry, {}, {});
    if (child || !is_errno(child.error(), ESTALE)) co_return child;
  }
  const std::string own = inode_key(directory).name;
  if (committer_.queue().find(key.name) != nullptr ||
      (committer_.queue().find(own) != nullptr && !delegations_.holds(directory)))
    CO_TRY(co_await committer_.drain());

  pb::Read request;
  request.mutable_range()->set_from(key.name);
  request.mutable_range()->set_to(key.name + '\0');
  for (uint64_t missing = 0;;) {
    const Time start = client_.runtime().now();
    const bool is_queued = committer_.queue().find(own) != nullptr;
    bool more = false;
    CO_LET(auto versions, co_await read_in(directory, request, more));
    const Version& entry = versions[key.name];
    if (!entry.content) {
      delegations_.note_miss(directory);
      co_return posix(versions[own].content || is_queued ? ENOENT : ESTALE);
    }
    auto child =
        co_await child_of(entry, versions[inode_key(InodeId{revision_of(entry)}).name], start);
    if (child || !is_errno(child.error(), ESTALE)) co_return child;
    // Either it was removed since its entry was read, or the entry dangles.
    if (std::exchange(missing, revision_of(entry)) == revision_of(entry)) co_return posix(EIO);
  }
}

Task<Result<std::vector<DirectoryEntry>>> Catalog::list(InodeId directory, std::string& from) {
  CO_TRY(co_await committer_.drain());
  pb::Read request;
  *request.mutable_range() = with_prefix(key_of(Kind::kEntry, directory).name);
  request.mutable_range()->set_from(from);
  request.set_limit(kEntriesPerPage);
  bool more = false;
  CO_LET(const auto versions, co_await read_in(directory, std::move(request), more));
  std::vector<DirectoryEntry> entries;
  for (const auto& [name, version] : versions) {
    if (name.front() != raw(Kind::kEntry)) continue;
    from = name + '\0';
    if (!version.content) continue;
    CO_LET(const pb::Entry entry, value_of<pb::Entry>(version));
    entries.push_back({std::string(entry_name(version.key)), InodeId{entry.inode()}, entry.type()});
  }
  if (!more) from.clear();
  co_return entries;
}

std::optional<Inode> Catalog::cached_inode(InodeId id) {
  const auto cached = find(inode_key(id));
  if (!cached) return std::nullopt;
  auto inode = inode_in(cached->version, cached->as_of);
  return inode ? std::optional(std::move(*inode)) : std::nullopt;
}

std::optional<Inode> Catalog::cached_child(InodeId directory, const DirectoryEntry& entry) {
  const auto named = find(entry_key(directory, entry.name), kCacheTime);
  if (!named || revision_of(named->version) != raw(entry.inode)) return std::nullopt;
  const auto cached = find(inode_key(entry.inode), kCacheTime);
  if (!cached) return std::nullopt;
  auto inode = inode_in(cached->version, std::min(named->as_of, cached->as_of));
  return inode ? std::optional(std::move(*inode)) : std::nullopt;
}

Task<Status> Catalog::run(Body body) {
  Runtime& runtime = client_.runtime();
  Time deadline = runtime.now() + client_.io_timeout();
  Backoff backoff(runtime, 100us, 50ms);
  Transaction last;
  Duration allowance = 5s;
  for (bool first = true;; first = false) {
    Operation operation(*this, first);
    Status status = co_await body(operation);
    if (status) status = co_await operation.guard_directories();
    // The wait for a holder that is dead has a limit of its own.
    deadline += std::min(operation.waited_, allowance);
    allowance -= std::min(operation.waited_, allowance);
    if (!status || !operation.finalize()) {
      if (!status && !status.is(Code::kPosix)) co_return status;
      // Without a commit, only reading the same twice shows that the records were so at one moment.
      const bool proven = status || operation.transaction().items.size() < 2 ||
                          same_reads(last, operation.transaction());
      if (operation.is_certain() || (!operation.guessed_ && (proven || runtime.now() >= deadline)))
        co_return status;
      last = std::move(operation.transaction());
      continue;
    }
    status = co_await committer_.commit(std::move(operation.commit_));
    if (!status.is(Code::kConflict)) co_return status;
    if (runtime.now() >= deadline)
      co_return unavailable("other mounts keep changing the same records");
    if (!first) co_await backoff.pause();
  }
}

}  // namespace lhrs

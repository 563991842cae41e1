#include "fs/metadata/catalog.h"

#include "common/addressing/features.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"
#include "fs/metadata/operation.h"

namespace lhrs {
namespace {

bool same_reads(const Transaction& a, const Transaction& b) {
  return std::ranges::equal(a.items, b.items, [](const auto& x, const auto& y) {
    return x.first == y.first && x.second.read.stored == y.second.read.stored;
  });
}

std::map<InodeId, Record> take_heads(std::vector<Record>& records) {
  std::map<InodeId, Record> heads;
  std::erase_if(records, [&](const Record& record) {
    if (kind_of(record.key) != Kind::kHead) return false;
    heads[InodeId{owner_of(record.key)}] = record;
    return true;
  });
  return heads;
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

std::optional<Version> Catalog::leased(const Key& key) {
  const Cached* cached = cache_.find_leased(key.name, client_.runtime().now());
  if (cached == nullptr || committer_.queue().find(key.name) != nullptr) return std::nullopt;
  if (kind_of(key) == Kind::kInode) {
    const auto inode = value_of<pb::Inode>(cached->version);
    if (!inode || recaller_.is_in_the_way(*inode, Recaller::Need::kToRead, cached->as_of))
      return std::nullopt;
  }
  return cached->version;
}

Version Catalog::remember(Version version, Moment sent) {
  const Version* queued = committer_.queue().find(version.key.name);
  return queued != nullptr ? *queued : cache_.remember(std::move(version), sent);
}

Task<Result<Catalog::Versions>> Catalog::remember_all(std::vector<Record> records, Moment moment,
                                                      bool as_read) {
  Versions versions;
  for (Record& record : records) {
    const bool optional = record.followed;
    auto version = co_await transactor_.interpret(std::move(record));
    if (!version && optional) continue;
    CO_TRY(version);
    std::string name = version->key.name;
    versions[std::move(name)] = std::move(*version);
  }
  for (auto& [name, version] : versions) {
    Version newest = remember(version, moment);
    if (!as_read) version = std::move(newest);
  }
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

Task<Result<Inode>> Catalog::inode(InodeId id, Freshness freshness, bool with_head) {
  const Key key = inode_key(id);
  if (freshness <= Freshness::kRecent) {
    if (const auto cached = find(key, freshness == Freshness::kAny ? Duration::max() : kCacheTime))
      co_return inode_in(cached->version, cached->as_of);
  } else if (freshness == Freshness::kNow) {
    auto version = committer_.certain(key);
    if (!version) version = leased(key);
    if (version) co_return inode_in(*version, client_.runtime().now());
  }
  // One recall is enough: what the holder buffers after that is later than this call.
  for (bool recalled = freshness <= Freshness::kRecent;; recalled = true) {
    const Time start = client_.runtime().now();
    const Reading reading = freshness == Freshness::kDurable ? Reading::kDurable
                            : with_head                      ? Reading::kWithHeads
                                                             : Reading::kPlain;
    CO_LET(const auto versions, co_await read_inodes({id}, reading));
    const Version& version = versions.front();
    CO_LET(const bool again, recalled ? false : co_await recall_to_read(version, start));
    if (!again) co_return inode_in(version, start);
  }
}

Task<Result<std::vector<Version>>> Catalog::read_inodes(std::vector<InodeId> ids, Reading reading) {
  const CommitQueue& queue = committer_.queue();
  const bool durable = reading == Reading::kDurable;
  bool drains = durable;
  pb::Read request;
  request.set_durable(durable);
  for (const InodeId id : ids) {
    request.add_names(inode_key(id).name);
    if (reading == Reading::kWithHeads) request.add_names(head_key(id).name);
    drains |= queue.find(inode_key(id).name) != nullptr;
  }
  if (drains) CO_TRY(co_await committer_.drain());
  const Moment start = moment();
  CO_LET(Found found,
         co_await client_.read(FileId::kNames, hash_of(ids.front()), std::move(request)));
  const std::map<InodeId, Record> heads = take_heads(found.records);
  if (found.records.size() < ids.size()) CO_TRY(transactor_.check_absence(found));
  CO_LET(Versions by_name, co_await remember_all(std::move(found.records), start, durable));
  std::vector<Version> versions;
  versions.reserve(ids.size());
  for (const InodeId id : ids) {
    const Version absent{inode_key(id)};
    const auto known = by_name.find(absent.key.name);
    Version version = known != by_name.end() ? known->second : remember(absent, start);
    if (known == by_name.end() && durable) version = absent;
    versions.push_back(std::move(version));
    if (const auto head = heads.find(id); head != heads.end())
      remember_head(versions.back(), head->second);
  }
  co_return versions;
}

Task<Status> Catalog::read_ahead(uint64_t hash, std::vector<std::string> names) {
  pb::Read request;
  request.set_lease(has_feature(client_.locator().map().volume(), Feature::kReadLeases));
  for (std::string& name : names) request.add_names(std::move(name));
  Moment start = moment();
  CO_LET(Found found, co_await client_.read(FileId::kNames, hash, std::move(request)));
  start.lease = found.lease;
  const std::map<InodeId, Record> heads = take_heads(found.records);
  CO_LET(Versions versions, co_await remember_all(std::move(found.records), start, false));
  for (const auto& [id, head] : heads) remember_head(versions[inode_key(id).name], head);
  co_return Ok{};
}

// One that a later version has overtaken would only push that version's out.
void Catalog::remember_head(const Version& inode, const Record& head) {
  const auto data = value_of<pb::Inode>(inode);
  // A copy, or each would keep the whole answer in memory.
  if (data && data->head().checksum() == head.tag)
    heads_.remember(InodeId{owner_of(head.key)}, head.tag, Bytes::copy_of(head.bytes.span()));
}

Task<Result<Bytes>> Catalog::head_of(Inode& inode, bool ask) {
  const Time deadline = client_.runtime().now() + client_.io_timeout();
  for (std::optional<uint64_t> missing;; ask = false) {
    if (auto head = heads_.find(inode.id, inode.data.head()); head && !ask) co_return *head;
    const Time start = client_.runtime().now();
    if (start > deadline) co_return unavailable("other mounts keep changing the file");
    CO_LET(const auto versions, co_await read_inodes({inode.id}, Reading::kWithHeads));
    CO_LET(inode, inode_in(versions.front(), start));
    // The first time, a later version of the inode may have overtaken the answer.
    if (!heads_.find(inode.id, inode.data.head()) &&
        std::exchange(missing, revision_of(versions.front())) == revision_of(versions.front()))
      co_return Error{Code::kDamaged, "the start of a file is lost; run lhrsfs fsck"};
  }
}

Task<Result<std::vector<Version>>> Catalog::records_under(Key prefix) {
  std::vector<Version> versions;
  pb::Read request;
  *request.mutable_range() = with_prefix(prefix.name);
  for (bool more = true; more;) {
    CO_LET(Found found, co_await client_.read(FileId::kNames, prefix.hash, request));
    more = found.more;
    for (Record& record : found.records) {
      request.mutable_range()->set_from(record.key.name + '\0');
      CO_LET(versions.emplace_back(), co_await transactor_.interpret(std::move(record)));
    }
  }
  co_return versions;
}

Task<Result<Catalog::Versions>> Catalog::read_in(InodeId directory, pb::Read request, bool& more) {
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
    CO_LET(auto versions,
           co_await remember_all(std::move(found.records), start, request.durable()));
    if (request.limit() == 0 && !has_entry)
      remember(Version{{own.hash, request.range().from()}}, start);
    CO_LET(const bool again,
           recalled ? false : co_await recall_to_read(versions[own.name], start.time));
    if (!again) co_return versions;
  }
}

std::optional<Inode> Catalog::cached_inode(InodeId id, Duration max_age) {
  const auto cached = find(inode_key(id), max_age);
  if (!cached) return std::nullopt;
  auto inode = inode_in(cached->version, cached->as_of);
  return inode ? std::optional(std::move(*inode)) : std::nullopt;
}

Task<Status> Catalog::run(Body body) {
  Runtime& runtime = client_.runtime();
  const IoDeadline end = deadline();
  Backoff backoff(runtime, 100us, 50ms);
  Transaction last;

  for (bool first = true;; first = false) {
    Operation operation(*this, first);
    Status status = co_await body(operation);
    if (status) status = co_await operation.guard_directories();
    if (operation.outdated_ && !end.has_passed()) continue;
    if (!status || !operation.finalize()) {
      if (!status && !status.is(Code::kPosix)) co_return status;
      // Without a commit, only reading the same twice shows that the records were so at one moment.
      const bool proven = status || operation.transaction().items.size() < 2 ||
                          same_reads(last, operation.transaction());
      if (operation.is_certain() || (!operation.guessed_ && (proven || end.has_passed())))
        co_return status;
      last = std::move(operation.transaction());
      continue;
    }
    status = co_await quotas_.commit(std::move(operation.commit_));
    if (!status.is(Code::kConflict)) co_return status;
    if (end.has_passed()) co_return unavailable("other mounts keep changing the same records");
    if (!first) co_await backoff.pause();
  }
}

}  // namespace lhrs

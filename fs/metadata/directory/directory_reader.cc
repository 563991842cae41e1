#include "fs/metadata/directory/directory_reader.h"

#include "common/runtime/coverage.h"
#include "fs/metadata/directory/shard_ranges.h"

namespace lhrs {
namespace {

constexpr uint32_t kEntriesPerPage = 256;

Result<std::optional<pb::Inode>> parent_in(const Version& version) {
  if (!version.content) return std::optional<pb::Inode>();
  LET(pb::Inode inode, value_of<pb::Inode>(version));
  return std::optional(std::move(inode));
}

}  // namespace

std::string listing_position(uint64_t offset) {
  std::string position;
  append_number(position, offset);
  return position;
}

Task<Result<Sighting>> DirectoryReader::sight(InodeId shard, const std::string& name,
                                              Freshness freshness) {
  Committer& committer = catalog_.committer();
  const Key key = entry_key(shard, name);
  const Key own = inode_key(shard);
  const Time start = catalog_.client().runtime().now();
  if (auto entry = freshness < Freshness::kNow ? committer.certain(key) : std::nullopt) {
    if (const auto inode = committer.certain(own)) {
      reached("lookup answered by a delegation");
      CO_LET(auto parent, parent_in(*inode));
      co_return Sighting{std::move(*entry), std::move(parent), false, {}, start};
    }
  }
  const bool durable = freshness == Freshness::kDurable;
  if (durable || committer.queue().find(key.name) != nullptr ||
      (committer.queue().find(own.name) != nullptr && !catalog_.delegations().holds(shard)))
    CO_TRY(co_await committer.drain());

  pb::Read request;
  request.mutable_range()->set_from(key.name);
  request.mutable_range()->set_to(key.name + '\0');
  request.set_durable(durable);
  const Version* queued = committer.queue().find(own.name);
  const Version unsent = queued == nullptr || durable ? Version() : *queued;
  bool more = false;
  CO_LET(auto versions, co_await catalog_.read_in(shard, std::move(request), more));
  const Version& inode = versions[own.name].content ? versions[own.name] : unsent;
  Version entry = versions.try_emplace(key.name, key).first->second;
  if (!entry.content) catalog_.delegations().note_miss(shard);
  CO_LET(auto parent, parent_in(inode));
  const bool has_intent = entry.has_intent || inode.has_intent;
  Version child = versions[inode_key(InodeId{revision_of(entry)}).name];
  co_return Sighting{std::move(entry), std::move(parent), has_intent, std::move(child), start};
}

std::vector<InodeId> DirectoryReader::likely_shards(InodeId directory, const std::string& name) {
  std::vector<InodeId> path{directory};
  for (;;) {
    const auto entry = catalog_.committer().certain(entry_key(path.back(), name));
    if (entry && entry->content) return {path.back()};
    const auto inode = catalog_.cached_inode(path.back());
    const auto below = inode ? shard_for(inode->data, entry_offset(name)) : std::nullopt;
    if (!below || std::ranges::count(path, *below) > 0) return path;
    path.push_back(*below);
  }
}

// No name moves from one shard to another without being absent in between, so the shards can be
// asked at once.
Task<Result<Sighting>> DirectoryReader::find(InodeId directory, const std::string& name,
                                             Freshness freshness) {
  if (name.size() > kLongestName) co_return posix(ENAMETOOLONG);
  std::optional<InodeId> missing;
  for (std::vector<InodeId> path = likely_shards(directory, name);;) {
    std::vector<Task<Result<Sighting>>> looks;
    looks.reserve(path.size());
    for (const InodeId shard : path) looks.push_back(sight(shard, name, freshness));
    auto seen = co_await all(catalog_.client().runtime(), std::move(looks));
    for (Result<Sighting>& sighting : seen) {
      if (sighting && sighting->entry.content) co_return std::move(sighting);
    }
    std::optional<InodeId> next;
    for (const Result<Sighting>& sighting : seen) {
      CO_TRY(sighting);
      if (const auto& parent = sighting->parent) {
        if (on_miss) on_miss(*sighting);
        next = shard_for(*parent, entry_offset(name));
        continue;
      }
      if (sighting->shard() == directory) co_return posix(ESTALE);
      // Either it was removed since the one above it was read, or it is lost.
      if (std::exchange(missing, sighting->shard()) == sighting->shard()) co_return posix(EIO);
      next = directory;
      break;
    }
    if (!next) co_return posix(ENOENT);
    path = {*next};
  }
}

Task<Result<Inode>> DirectoryReader::child_of(const Sighting& sighting) {
  if (sighting.child.content) co_return inode_in(sighting.child, sighting.as_of);
  CO_LET(const pb::Entry named, value_of<pb::Entry>(sighting.entry));
  const Key key = inode_key(InodeId{named.inode()});
  const Time start = catalog_.client().runtime().now();
  if (const auto version = catalog_.committer().certain(key)) co_return inode_in(*version, start);
  CO_LET(const Version version, co_await catalog_.get(key));
  co_return inode_in(version, start);
}

// A mount that has queued a change of the name has marked its inode too.
std::optional<Version> DirectoryReader::leased_child(InodeId directory, const std::string& name) {
  if (!catalog_.cache().has_leases(catalog_.client().runtime().now())) return std::nullopt;
  for (const InodeId shard : likely_shards(directory, name)) {
    if (const auto entry = catalog_.leased(entry_key(shard, name)))
      return catalog_.leased(inode_key(InodeId{revision_of(*entry)}));
  }
  return std::nullopt;
}

Task<Result<Inode>> DirectoryReader::lookup(InodeId directory, std::string name) {
  if (const auto child = leased_child(directory, name)) {
    reached("lookup answered by a read lease");
    co_return inode_in(*child, catalog_.client().runtime().now());
  }
  uint64_t missing = 0;
  for (Freshness freshness = Freshness::kAny;; freshness = Freshness::kNow) {
    CO_LET(const Sighting sighting, co_await find(directory, name, freshness));
    auto child = co_await child_of(sighting);
    if (child || !is_errno(child.error(), ESTALE)) co_return child;
    // Either it was removed since its entry was read, or the entry dangles.
    if (std::exchange(missing, revision_of(sighting.entry)) == revision_of(sighting.entry))
      co_return posix(EIO);
  }
}

Task<Result<DirectoryReader::Page>> DirectoryReader::list_own(InodeId shard, std::string from,
                                                              std::string to) {
  const std::string prefix = key_of(Kind::kEntry, shard).name;
  pb::Read request;
  request.mutable_range()->set_from(prefix + from);
  request.mutable_range()->set_to(prefix + to);
  request.set_limit(kEntriesPerPage);
  if (!catalog_.committer().queue().find(request.range()).empty())
    CO_TRY(co_await catalog_.committer().drain());
  bool more = false;
  CO_LET(auto versions, co_await catalog_.read_in(shard, std::move(request), more));
  Page page{{}, std::move(to)};
  CO_LET(page.parent, parent_in(versions[inode_key(shard).name]));
  for (const auto& [name, version] : versions) {
    if (!name.starts_with(prefix)) continue;
    if (more) page.end = name.substr(prefix.size()) + '\0';
    if (!version.content) continue;
    CO_LET(const pb::Entry entry, value_of<pb::Entry>(version));
    page.entries[name.substr(prefix.size())] = {std::string(entry_name(version.key)),
                                                InodeId{entry.inode()}, entry.type(), shard};
  }
  co_return page;
}

// From below, since the upper shards have few names within one page of a lower one.
Task<Result<DirectoryReader::Page>> DirectoryReader::list_range(InodeId shard, std::string from,
                                                                std::string to) {
  const uint64_t offset = number_at(from, 0);
  const auto cached = catalog_.cached_inode(shard);
  for (pb::Inode known = cached ? cached->data : pb::Inode();;) {
    Page below{{}, to};
    if (known.has_shards()) below.end = std::min(to, listing_position(end_of_shard(known, offset)));
    if (const auto next = shard_for(known, offset)) {
      reached("shard listed");
      CO_LET(below, co_await list_range(*next, from, below.end));
    }
    CO_LET(Page page, co_await list_own(shard, from, below.end));
    pb::Inode now = page.parent.value_or(pb::Inode());
    if (now.has_shards() == known.has_shards() &&
        shard_for(now, offset) == shard_for(known, offset)) {
      page.entries.insert(below.entries.begin(), below.entries.lower_bound(page.end));
      co_return page;
    }
    known = std::move(now);
  }
}

Task<Result<std::vector<DirectoryEntry>>> DirectoryReader::list(InodeId directory,
                                                                std::string& position) {
  const std::string end = listing_position((uint64_t{1} << kOffsetBits) + kFirstEntryOffset);
  std::vector<DirectoryEntry> entries;
  if (position < end) {
    CO_LET(Page page, co_await list_range(directory, position, end));
    entries.reserve(page.entries.size());
    for (auto& [at, entry] : page.entries) entries.push_back(std::move(entry));
    position = std::move(page.end);
  }
  if (position >= end) position.clear();
  co_return entries;
}

std::optional<Inode> DirectoryReader::cached_child(const DirectoryEntry& entry, Duration max_age) {
  const auto named = catalog_.find(entry_key(entry.shard, entry.name), max_age);
  if (!named || revision_of(named->version) != raw(entry.inode)) return std::nullopt;
  auto inode = catalog_.cached_inode(entry.inode, max_age);
  if (inode) inode->as_of = std::min(named->as_of, inode->as_of);
  return inode;
}

}  // namespace lhrs

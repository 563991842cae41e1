#include "fs/admin/trash_bin.h"

#include <fmt/format.h>

#include "fs/lease/trash_purge.h"

namespace lhrs {

Task<Status> TrashBin::load_page(Found& found) {
  std::map<uint64_t, std::vector<Item>> by_hash;
  for (Record& record : found.records) {
    CO_LET(const Version version, co_await catalog_.transactor().interpret(std::move(record)));
    CO_LET(pb::Trashed trashed, value_of<pb::Trashed>(version));
    if (version.content) by_hash[version.key.hash].push_back({version.key, std::move(trashed)});
  }
  for (auto& [hash, items] : by_hash) {
    std::vector<InodeId> ids;
    std::ranges::transform(items, std::back_inserter(ids), &Item::id);
    CO_LET(const auto inodes,
           co_await catalog_.read_inodes(std::move(ids), Catalog::Reading::kPlain));
    for (size_t index = 0; index < items.size(); ++index) {
      CO_LET(items[index].inode, value_of<pb::Inode>(inodes[index]));
      if (inodes[index].content) items_.push_back(std::move(items[index]));
    }
  }
  co_return Ok{};
}

Task<Status> TrashBin::load() {
  pb::Read request;
  *request.mutable_range() = with_prefix(prefix_of(Kind::kTrash));
  CO_TRY(co_await catalog_.client().scan_slowly(FileId::kNames, std::move(request),
                                                [this](Found& found) -> Task<Result<bool>> {
                                                  CO_TRY(co_await load_page(found));
                                                  co_return true;
                                                }));
  std::ranges::sort(items_, {},
                    [](const Item& item) { return std::pair(item.record.time(), item.key.name); });
  for (const Item& item : items_) {
    const Link link(InodeId{item.record.directory()}, item.record.name());
    by_place_.emplace(link, &item);
    if (S_ISDIR(item.inode.mode())) links_[item.id()] = link;
  }
  for (const Item& item : items_) CO_TRY(co_await trace(InodeId{item.record.directory()}));
  std::set<InodeId> above;
  for (const Item& item : items_) {
    for (InodeId at{item.record.directory()}; links_.contains(at) && above.insert(at).second;
         at = links_[at].first)
      directories_.emplace(links_[at], at);
  }
  co_return Ok{};
}

// A directory knows its parent, and only the parent its name.
Task<Status> TrashBin::trace(InodeId directory) {
  for (std::set<InodeId> seen; directory != kRootInode && seen.insert(directory).second;) {
    if (!links_.contains(directory)) {
      const auto inode = co_await catalog_.inode(directory, Catalog::Freshness::kAny);
      if (!inode) co_return is_errno(inode.error(), ESTALE) ? Status(Ok{}) : inode.error();
      const InodeId parent{inode->data.parent()};
      for (std::string position = listed_.insert(parent).second ? listing_position(0) : "";
           !position.empty();) {
        CO_LET(const auto entries, co_await reader_.list(parent, position));
        for (const DirectoryEntry& entry : entries) {
          if (S_ISDIR(entry.type)) links_.try_emplace(entry.inode, parent, entry.name);
        }
      }
      if (!links_.contains(directory)) break;
    }
    directory = links_[directory].first;
  }
  co_return Ok{};
}

std::string TrashBin::path_of(const Item& item) const {
  std::string path = "/" + item.record.name();
  std::set<InodeId> seen;
  for (InodeId at{item.record.directory()}; at != kRootInode; at = links_.at(at).first) {
    if (!links_.contains(at) || !seen.insert(at).second)
      return fmt::format("inode {}{}", raw(at), path);
    path.insert(0, "/" + links_.at(at).second);
  }
  return path;
}

const TrashBin::Item* TrashBin::latest(const std::set<InodeId>& sources, const std::string& name,
                                       bool directory) const {
  const Item* last = nullptr;
  for (const InodeId source : sources) {
    for (auto [next, end] = by_place_.equal_range({source, name}); next != end; ++next) {
      if ((!directory || S_ISDIR(next->second->inode.mode())) &&
          (last == nullptr || next->second > last))
        last = next->second;
    }
  }
  return last;
}

std::set<InodeId> TrashBin::directories_at(const std::set<InodeId>& sources,
                                           const std::string& name) const {
  std::set<InodeId> found;
  for (const InodeId source : sources) {
    for (auto [next, end] = directories_.equal_range({source, name}); next != end; ++next)
      found.insert(next->second);
  }
  return found;
}

bool TrashBin::has_any(std::set<InodeId> sources, std::span<const std::string> path) const {
  for (; path.size() > 1; path = path.subspan(1)) sources = directories_at(sources, path.front());
  return latest(sources, path.front(), false) != nullptr ||
         !directories_at(sources, path.front()).empty();
}

// Each removal has given it the time, so this goes back through those that followed each other.
std::optional<pb::Timestamp> TrashBin::mtime_before_removal(InodeId directory) const {
  std::set<const Item*, std::greater<>> children;
  for (auto next = by_place_.lower_bound({directory, ""});
       next != by_place_.end() && next->first.first == directory; ++next)
    children.insert(next->second);
  std::optional<pb::Timestamp> mtime;
  for (const Item* child : children) {
    const int64_t time = child->record.time();
    const int64_t slack = 5 * kTimeTick.count();
    if (mtime && (earlier(*mtime, timestamp_of(time - slack)) ||
                  earlier(timestamp_of(time + slack), *mtime)))
      break;
    mtime = child->record.directory_mtime();
  }
  return mtime;
}

Task<Result<TrashBin::Outcome>> TrashBin::restore(Vfs& vfs, InodeId start,
                                                  std::vector<std::string> path) {
  Outcome outcome;
  if (path.empty() || has_any({start}, path))
    CO_TRY(co_await restore_in(vfs, {start, {start}}, path, outcome));
  co_return outcome;
}

Task<Status> TrashBin::restore_in(Vfs& vfs, Target parent, std::span<const std::string> path,
                                  Outcome& outcome) {
  if (path.empty()) {
    std::set<std::string> names;
    const auto add_names = [&](const auto& places, InodeId source) {
      for (auto next = places.lower_bound({source, ""});
           next != places.end() && next->first.first == source; ++next)
        names.insert(next->first.second);
    };
    for (const InodeId source : parent.sources) {
      add_names(by_place_, source);
      add_names(directories_, source);
    }
    for (const std::string& name : names)
      CO_TRY(co_await restore_in(vfs, parent, std::span(&name, 1), outcome));
    co_return Ok{};
  }
  const std::string& name = path.front();
  const bool is_last = path.size() == 1;
  const auto live = co_await reader_.lookup(parent.live, name);
  if (!live && !is_errno(live.error(), ENOENT)) co_return live.error();
  const Item* item = latest(parent.sources, name, !is_last || (live && S_ISDIR(live->data.mode())));
  if (live ? !S_ISDIR(live->data.mode()) : item == nullptr) {
    outcome.in_the_way += live ? 1 : 0;
    co_return Ok{};
  }
  if (!live) {
    CO_TRY(co_await vfs.names().restore(item->key, parent.live, name));
    ++outcome.restored;
    if (!S_ISDIR(item->inode.mode())) co_return Ok{};
  }
  Target below{live ? live->id : item->id()};
  // On the way down, any directory that had the name will do. A tree is only the last one.
  if (!is_last) below.sources = directories_at(parent.sources, name);
  if (item != nullptr) below.sources.insert(item->id());
  below.sources.insert(below.live);
  const uint64_t before = outcome.restored;
  CO_TRY(co_await restore_in(vfs, below, path.subspan(1), outcome));
  if (live && is_last && outcome.restored == before &&
      latest(parent.sources, name, false) != nullptr)
    ++outcome.in_the_way;
  if (const auto mtime = live ? std::nullopt : mtime_before_removal(below.live))
    CO_TRY(co_await vfs.attributes().set(below.live, {.mtime = mtime}));
  co_return Ok{};
}

Task<Result<uint64_t>> empty_trash(Catalog& catalog) {
  CO_LET(const uint64_t count, co_await purge_trash(catalog, INT64_MAX, [](InodeId /*orphan*/) {}));
  CO_TRY(co_await sync_all_names(catalog.client()));
  co_return count;
}

}  // namespace lhrs

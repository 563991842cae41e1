#include "fs/lease/trash_purge.h"

#include "fs/operations/trash.h"

namespace lhrs {
namespace {

constexpr uint32_t kNamesPerPurge = 64;

// They have one hash. An inode's attributes are part of the write, and may be large.
Task<Status> purge_together(Catalog& catalog, std::span<const Version> names,
                            const std::function<void(InodeId)>& on_orphan) {
  std::vector<InodeId> ids;
  ids.reserve(names.size());
  for (const Version& name : names) ids.push_back(inode_in_trash(name.key));
  std::ignore = co_await catalog.read_inodes(ids, Catalog::Reading::kPlain);
  while (!names.empty()) {
    std::vector<InodeId> orphans;
    size_t count = 0;
    CO_TRY(co_await catalog.run([&](Operation& operation) -> Task<Status> {
      orphans.clear();
      const auto& items = operation.transaction().items;
      for (count = 0;
           count < names.size() &&
           !std::ranges::any_of(
               items, [](const auto& item) { return kind_of(item.first) == Kind::kAttribute; });
           ++count) {
        if (operation.may_guess()) operation.transaction().rest_on(names[count]);
        CO_LET(const bool orphaned, co_await purge_name(operation, names[count].key));
        if (orphaned) orphans.push_back(inode_in_trash(names[count].key));
      }
      operation.commit_at_once();
      co_return Ok{};
    }));
    reached("trash purged");
    std::ranges::for_each(orphans, on_orphan);
    names = names.subspan(count);
  }
  co_return Ok{};
}

}  // namespace

Task<Result<uint64_t>> purge_trash(Catalog& catalog, int64_t before,
                                   std::function<void(InodeId)> on_orphan) {
  uint64_t count = 0;
  pb::Read request;
  request.mutable_range()->set_from(prefix_of(Kind::kTrash));
  request.mutable_range()->set_to(trash_key(before, {}, 0).name);
  request.set_limit(kNamesPerPurge);
  CO_TRY(co_await catalog.client().scan_slowly(
      FileId::kNames, std::move(request), [&](Found& found) -> Task<Result<bool>> {
        std::map<uint64_t, std::vector<Version>> by_hash;
        for (Record& record : found.records) {
          // One that is unreadable is for fsck, and must not hold up the others.
          auto version = co_await catalog.transactor().interpret(std::move(record));
          if (version.is(Code::kDamaged)) continue;
          CO_TRY(version);
          count += version->content ? 1 : 0;
          if (version->content) by_hash[version->key.hash].push_back(std::move(*version));
        }
        for (const auto& [hash, names] : by_hash)
          CO_TRY(co_await purge_together(catalog, names, on_orphan));
        co_return true;
      }));
  co_return count;
}

}  // namespace lhrs

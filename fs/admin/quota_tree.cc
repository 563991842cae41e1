#include "fs/admin/quota_tree.h"

#include "fs/metadata/directory/directory_reader.h"
#include "fs/metadata/operation.h"

namespace lhrs {
namespace {

constexpr size_t kInodesPerMarking = 64;

// Puts a tree into a realm, or takes it out. A directory goes before its content, so that whatever
// is made in it meanwhile is right from the start.
class RealmMarker {
 public:
  RealmMarker(Catalog& catalog, InodeId realm, bool inside)
      : catalog_(catalog), realm_(realm), inside_(inside) {}

  // A rename can hide an inode from one pass, and a power cut undo its mark.
  Task<Status> run() {
    for (marked_ = true; std::exchange(marked_, false);) {
      for (std::vector<InodeId> todo{realm_}; !todo.empty();) {
        const InodeId directory = todo.back();
        todo.pop_back();
        CO_TRY(co_await mark_directory(directory, todo));
      }
      CO_TRY(co_await sync_all_names(catalog_.client()));
    }
    co_return Ok{};
  }

 private:
  Task<Status> mark_directory(InodeId id, std::vector<InodeId>& todo) {
    for (std::vector<InodeId> shards{id}; !shards.empty();) {
      const InodeId shard = shards.back();
      shards.pop_back();
      CO_TRY(co_await mark({shard}, inside_));
      const auto inode = co_await catalog_.inode(shard, Catalog::Freshness::kNow);
      if (!inode && is_errno(inode.error(), ESTALE)) continue;
      CO_TRY(inode);
      for (const uint64_t below : inode->data.shards().ids()) {
        if (below != 0) shards.push_back(InodeId{below});
      }
    }
    changed_.clear();
    for (std::string position = listing_position(0); !position.empty();) {
      CO_LET(const auto entries, co_await reader_.list(id, position));
      std::map<uint64_t, std::vector<InodeId>> by_hash;
      for (const DirectoryEntry& entry : entries) {
        std::vector<InodeId>& ids = S_ISDIR(entry.type) ? todo : by_hash[hash_of(entry.inode)];
        ids.push_back(entry.inode);
        if (&ids != &todo && ids.size() == kInodesPerMarking)
          CO_TRY(co_await mark(std::exchange(ids, {}), inside_));
      }
      for (auto& [hash, ids] : by_hash) CO_TRY(co_await mark(std::move(ids), inside_));
    }
    co_return inside_ ? co_await unmark_those_gone(id) : Ok{};
  }

  // One may have been moved out of the tree before it got its mark. The next pass finds the others.
  Task<Status> unmark_those_gone(InodeId directory) {
    std::set<InodeId> gone = std::exchange(changed_, {});
    for (std::string position = listing_position(0); !gone.empty() && !position.empty();) {
      CO_LET(const auto entries, co_await reader_.list(directory, position));
      for (const DirectoryEntry& entry : entries) gone.erase(entry.inode);
    }
    for (const InodeId id : gone) CO_TRY(co_await mark({id}, false));
    co_return Ok{};
  }

  // They have one hash.
  Task<Status> mark(std::vector<InodeId> ids, bool inside) {
    if (ids.empty()) co_return Ok{};
    CO_LET(const auto versions, co_await catalog_.read_inodes(ids, Catalog::Reading::kPlain));
    ids.clear();
    for (const Version& version : versions) {
      const auto inode = inode_in(version, {});
      if (inode && is_in(inode->data, realm_) != inside) ids.push_back(inode->id);
    }
    if (ids.empty()) co_return Ok{};
    marked_ = true;
    changed_.insert(ids.begin(), ids.end());
    co_return co_await catalog_.run([&](Operation& operation) -> Task<Status> {
      operation.ignore_quotas();
      operation.transaction().use_reserve = true;
      for (const InodeId id : ids) {
        const auto inode = co_await operation.inode(id);
        if (!inode && !is_errno(inode.error(), ESTALE)) co_return inode.error();
        if (inode) set_realm(**inode, realm_, inside);
      }
      co_return Ok{};
    });
  }

  Catalog& catalog_;
  DirectoryReader reader_{catalog_};
  InodeId realm_;
  bool inside_;
  bool marked_ = false;
  std::set<InodeId> changed_;  // in the directory at hand
};

using StoredQuota = std::optional<pb::Quota>;

Task<Result<StoredQuota>> change_quota(Catalog& catalog, InodeId directory,
                                       std::function<Status(StoredQuota&)> change) {
  return catalog.run<StoredQuota>(
      [directory, change = std::move(change)](Operation& operation) -> Task<Result<StoredQuota>> {
        CO_TRY(co_await operation.directory({directory, directory}));
        CO_LET(const Version stored, co_await operation.get(key_of(Kind::kQuota, directory)));
        CO_LET(StoredQuota quota, value_of<pb::Quota>(stored));
        if (!stored.content) quota.reset();
        CO_TRY(change(quota));
        if (quota) {
          operation.transaction().put(stored.key, quota->SerializeAsString());
        } else {
          operation.transaction().erase(stored.key);
        }
        operation.transaction().use_reserve = true;
        operation.transaction().sync = true;
        co_return quota;
      });
}

}  // namespace

Task<Status> set_quota(Catalog& catalog, InodeId directory, std::optional<uint64_t> max_bytes,
                       std::optional<uint64_t> max_files) {
  CO_LET(const Inode inode, co_await catalog.inode(directory, Catalog::Freshness::kNow));
  CO_LET(const StoredQuota set, co_await change_quota(catalog, directory, [&](StoredQuota& quota) {
           const bool is_new = !quota || !is_in(inode.data, directory);
           pb::Quota& next = quota ? *quota : quota.emplace();
           next.set_unsettled(next.unsettled() || is_new);
           next.set_max_bytes(max_bytes.value_or(next.max_bytes()));
           next.set_max_files(max_files.value_or(next.max_files()));
           return Ok{};
         }));
  if (!set || !set->unsettled()) co_return Ok{};
  CO_TRY(co_await RealmMarker(catalog, directory, true).run());
  CO_TRY(co_await change_quota(catalog, directory, [](StoredQuota& quota) -> Status {
    if (!quota) return invalid("the quota was removed meanwhile; set it again");
    quota->set_unsettled(false);
    return Ok{};
  }));
  co_return Ok{};
}

Task<Status> remove_quota(Catalog& catalog, InodeId directory) {
  CO_TRY(co_await change_quota(catalog, directory, [](StoredQuota& quota) -> Status {
    if (!quota) return posix(ENODATA);
    quota.emplace().set_unsettled(true);
    return Ok{};
  }));
  CO_TRY(co_await RealmMarker(catalog, directory, false).run());
  CO_TRY(co_await change_quota(catalog, directory, [](StoredQuota& quota) {
    quota.reset();
    return Ok{};
  }));
  co_return Ok{};
}

Task<Result<QuotaStanding>> get_quota(Catalog& catalog, InodeId directory) {
  CO_LET(const Version stored, co_await catalog.get(key_of(Kind::kQuota, directory)));
  if (!stored.content) co_return posix(ENODATA);
  co_return co_await catalog.quotas().read(directory);
}

}  // namespace lhrs

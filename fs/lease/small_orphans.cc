#include "fs/lease/small_orphans.h"

#include "common/runtime/coverage.h"
#include "fs/data/blocks.h"
#include "fs/metadata/operation.h"

namespace lhrs {
namespace {

// A bucket reads what it erases, for the parity.
constexpr uint64_t kBytesPerErasure = 2 * kMiB;

// Returns the files that have none now.
Task<std::vector<InodeId>> erase_first_blocks(Client& client, const std::vector<Inode>& orphans) {
  struct Erasure {
    std::vector<Key> keys;
    uint64_t bytes = 0;
  };
  std::vector<InodeId> done;
  const auto erase = [&](std::vector<Key> keys) -> Task<Status> {
    Effects effects;
    CO_TRY(co_await erase_blocks(client, keys, true, effects));
    std::ranges::transform(keys, std::back_inserter(done), inode_of_block);
    co_return Ok{};
  };
  std::map<BucketId, Erasure> by_bucket;
  std::vector<Task<Status>> erasures;
  for (const Inode& orphan : orphans) {
    // A write that failed may have left one even beside a head.
    const BlockMap map(client, orphan.id);
    Erasure& erasure = by_bucket[map.bucket(0)];
    erasure.keys.push_back(map.key(0));
    erasure.bytes += is_all_head(orphan.data) ? 0 : map.block_size();
    if (erasure.bytes >= kBytesPerErasure)
      erasures.push_back(erase(std::exchange(erasure, {}).keys));
  }
  for (auto& [bucket, erasure] : by_bucket) {
    if (!erasure.keys.empty()) erasures.push_back(erase(std::move(erasure.keys)));
  }
  std::ignore = co_await all_ok(client.runtime(), std::move(erasures), kBlocksAtOnce / 2);
  co_return done;
}

}  // namespace

Task<Result<std::vector<InodeId>>> delete_small_orphans(Catalog& catalog,
                                                        std::vector<Inode> orphans) {
  const std::vector<InodeId> ids = co_await erase_first_blocks(catalog.client(), orphans);
  reached(ids.size() > 1 ? "orphans deleted together" : "small orphan deleted");
  CO_TRY(co_await catalog.run([&](Operation& operation) -> Task<Status> {
    operation.transaction().use_reserve = true;
    operation.mark_transient();
    for (const InodeId id : ids) {
      CO_LET(const Version current, co_await operation.get(inode_key(id)));
      if (current.content) CO_TRY(co_await erase_with_belongings(operation, id));
      operation.transaction().overwrite(Version{key_of(Kind::kReclaimJob, id)});
    }
    co_return Ok{};
  }));
  co_return ids;
}

}  // namespace lhrs

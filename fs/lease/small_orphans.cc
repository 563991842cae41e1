#include "fs/lease/small_orphans.h"

#include "common/runtime/coverage.h"
#include "fs/data/blocks.h"
#include "fs/metadata/operation.h"

namespace lhrs {
namespace {

// A bucket reads what it erases, for the parity.
constexpr uint64_t kBytesPerErasure = 2 * kMiB;

Task<Status> erase_first_blocks(Client& client, const std::vector<Inode>& orphans) {
  struct Erasure {
    std::vector<Key> keys;
    uint64_t bytes = 0;
  };
  Effects effects;
  std::map<BucketId, Erasure> by_bucket;
  std::vector<Task<Status>> erasures;
  for (const Inode& orphan : orphans) {
    // A write that failed may have left one even beside a head.
    const BlockMap map(client, orphan.id);
    Erasure& erasure = by_bucket[map.bucket(0)];
    erasure.keys.push_back(map.key(0));
    erasure.bytes += orphan.data.has_head() && is_all_head(orphan.data) ? 0 : map.block_size();
    if (erasure.bytes >= kBytesPerErasure)
      erasures.push_back(erase_blocks(client, std::exchange(erasure, {}).keys, true, effects));
  }
  for (auto& [bucket, erasure] : by_bucket) {
    if (!erasure.keys.empty())
      erasures.push_back(erase_blocks(client, std::move(erasure.keys), true, effects));
  }
  co_return co_await all_ok(client.runtime(), std::move(erasures), kBlocksAtOnce / 2);
}

}  // namespace

Task<Status> delete_small_orphans(Catalog& catalog, std::vector<Inode> orphans) {
  CO_TRY(co_await erase_first_blocks(catalog.client(), orphans));
  reached(orphans.size() > 1 ? "orphans deleted together" : "small orphan deleted");
  co_return co_await catalog.run([&](Operation& operation) -> Task<Status> {
    operation.transaction().use_reserve = true;
    operation.mark_transient();
    for (const Inode& orphan : orphans) {
      CO_LET(const Version current, co_await operation.get(inode_key(orphan.id)));
      if (current.content) CO_TRY(co_await erase_with_belongings(operation, orphan.id));
      operation.transaction().overwrite(Version{key_of(Kind::kReclaimJob, orphan.id)});
    }
    co_return Ok{};
  });
}

}  // namespace lhrs

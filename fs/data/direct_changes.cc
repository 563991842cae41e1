// The changes of an open file that are never buffered.

#include "common/runtime/coverage.h"
#include "fs/data/open_file.h"

namespace lhrs {

Task<Result<uint64_t>> OpenFile::append(Bytes bytes) {
  CO_TRY(co_await flush());
  const Lock::Guard guard = co_await sending_lock_.exclusive();
  for (const Time start = client_.runtime().now();;) {
    const auto offset = co_await try_append(bytes);
    if (!offset.is(Code::kOutdated)) co_return offset;
    reached("append repeated after a truncation");
    if (client_.runtime().now() >= start + client_.io_timeout())
      co_return unavailable("other mounts keep truncating the file");
  }
}

Task<Result<uint64_t>> OpenFile::try_append(Bytes bytes) {
  struct Claim {
    uint64_t offset = 0;
    uint64_t generation = 0;
  };
  const auto claim_end = [&](Operation& operation) -> Task<Result<Claim>> {
    CO_TRY(usable());
    CO_LET(pb::Inode * inode, co_await operation.inode(id_));
    const uint64_t end = std::max(inode->size(), inode->claimed());
    if (end + bytes.size() > kLargestFile) co_return posix(EFBIG);
    inode->set_claimed(end + bytes.size());
    co_return Claim{end, inode->generation()};
  };
  CO_LET(const Claim claim, co_await catalog_.run<Claim>(claim_end));
  Extents extent;
  extent.add(claim.offset, std::move(bytes));
  const Status stored = co_await store({extent.changes(client_.settings().block_size()),
                                        extent.end(),
                                        {catalog_.now()},
                                        claim.generation});
  if (stored) co_return claim.offset;
  if (stored.is(Code::kOutdated)) co_return stored.error();
  give_up();
  // Otherwise the next append would leave a gap. After a timeout, the bytes may yet arrive.
  if (!stored.is(Code::kUnavailable)) {
    std::ignore = co_await catalog_.run([&](Operation& operation) -> Task<Status> {
      CO_LET(pb::Inode * inode, co_await operation.inode(id_));
      if (inode->generation() == claim.generation && inode->claimed() == extent.end())
        inode->set_claimed(claim.offset);
      operation.transaction().use_reserve = true;
      operation.mark_transient();
      co_return Ok{};
    });
  }
  co_return stored.error();
}

Task<Status> OpenFile::clear(uint64_t from, uint64_t to, uint64_t size,
                             std::function<bool()> called_off) {
  CO_TRY(co_await flush());
  const Lock::Guard guard = co_await sending_lock_.exclusive();
  if (called_off && called_off()) co_return posix(EINTR);
  CO_LET(const Inode inode, co_await catalog_.inode(id_, Catalog::Freshness::kNow));
  const Blocks blocks(client_, id_, inode.data);
  const BlockMap& map = blocks.map();
  Update update{{}, size, {catalog_.now()}};
  if (from < to) {
    CO_LET(const auto stored, co_await blocks.list(map.block_at(from), map.blocks_in(to)));
    for (const auto& [block, record] : stored) {
      const uint64_t start = map.start_of(block);
      const auto begin = static_cast<uint32_t>(std::max(from, start) - start);
      const auto end = static_cast<uint32_t>(std::min(to, map.start_of(block + 1)) - start);
      update.changes.push_back({block, begin, {}, end - begin});
    }
  }
  const Status stored = co_await store(std::move(update));
  if (!stored) give_up();
  co_return stored;
}

}  // namespace lhrs

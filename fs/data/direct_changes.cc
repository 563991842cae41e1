// The changes of an open file whose place depends on what is stored.

#include "common/runtime/coverage.h"
#include "fs/data/open_file.h"

namespace lhrs {

std::optional<uint64_t> OpenFile::buffer_append(const Bytes& bytes) {
  // They are sent as one append.
  const uint64_t most = uint64_t{4} * client_.settings().block_size();
  if (revoked_ || out_of_space_ ||
      table_.dirty_weight >= FileTable::kMostDirty * client_.settings().block_size() ||
      !dirty_.empty() || !sending_.empty() || (appends_.empty() && !sending_lock_.idle()) ||
      (appends_.empty() ? 0 : appends_.end() - appends_begin_) + bytes.size() > most ||
      !catalog_.delegations().may_buffer(id_))
    return std::nullopt;
  if (appends_.empty()) {
    const auto inode = catalog_.committer().certain(inode_key(id_));
    const auto stored = inode ? inode_in(*inode, {}) : posix(ESTALE);
    if (!stored) return std::nullopt;
    appends_begin_ = std::max(stored->data.size(), stored->data.claimed());
  }
  const uint64_t offset = std::max(appends_begin_, appends_.end());
  if (offset + bytes.size() > kLargestFile) return std::nullopt;
  reached("append buffered");
  appends_.add(offset, bytes);
  table_.delegated.insert(id_);
  note_buffered();
  return offset;
}

Task<Result<uint64_t>> OpenFile::append(Bytes bytes) {
  if (const auto offset = buffer_append(bytes)) co_return *offset;
  CO_TRY(co_await flush());
  if (const auto offset = buffer_append(bytes)) co_return *offset;
  const Lock::Guard guard = co_await sending_lock_.exclusive();
  std::optional<Claim> claim;
  const auto offset = co_await store_append(std::move(bytes), {catalog_.now()}, claim);
  if (!offset && claim) give_up();
  co_return offset;
}

// They take their place only now, so a holder that was frozen overwrites nothing.
Task<Status> OpenFile::send_appends(Purpose purpose) {
  for (const uint64_t end = appends_.end();
       !appends_.empty() && (appends_begin_ < end || !dirty_.empty());) {
    if (!claim_) claimed_bytes_ = appends_.end() - appends_begin_;
    const Bytes bytes = Bytes::uninitialized(claimed_bytes_);
    appends_.copy_to(bytes.span(), appends_begin_);
    const auto offset =
        co_await store_append(bytes, times_.value_or(Times{catalog_.now()}), claim_);
    const Status stored = offset ? Status(Ok{}) : offset.error();
    // A second claim could leave a hole where the first has landed.
    const bool keep =
        note_outcome(stored, stored.is_in_doubt() && !claim_ ? Purpose::kFlush : purpose);
    if (!keep || !stored.is(Code::kUnavailable)) claim_.reset();
    if (keep) co_return stored;
    if (offset && *offset != appends_begin_) {
      reached("buffered appends went to a new end");
      table_.on_lost(id_);
    }
    appends_ = stored ? appends_.take_from(appends_begin_ += claimed_bytes_) : Extents();
    weigh();
    CO_TRY(stored);
  }
  co_return Ok{};
}

Task<Result<uint64_t>> OpenFile::store_append(Bytes bytes, Times times,
                                              std::optional<Claim>& claim) {
  for (const Time start = client_.runtime().now();;) {
    const auto offset = co_await try_append(bytes, times, claim);
    if (!offset.is(Code::kOutdated)) co_return offset;
    reached("append repeated after a truncation");
    claim.reset();
    if (client_.runtime().now() >= start + client_.io_timeout())
      co_return unavailable("other mounts keep truncating the file");
  }
}

Task<Result<uint64_t>> OpenFile::try_append(Bytes bytes, Times times, std::optional<Claim>& made) {
  const auto claim_end = [&](Operation& operation) -> Task<Result<Claim>> {
    CO_TRY(usable());
    CO_LET(pb::Inode * inode, co_await operation.inode(id_));
    const uint64_t end = std::max(inode->size(), inode->claimed());
    if (end + bytes.size() > kLargestFile) co_return posix(EFBIG);
    inode->set_claimed(end + bytes.size());
    operation.delegate(id_, true);
    operation.commit_at_once();
    co_return Claim{end, inode->generation()};
  };
  CO_LET(const Claim claim, made ? *made : co_await catalog_.run<Claim>(claim_end));
  made = claim;
  Extents extent;
  extent.add(claim.offset, std::move(bytes));
  const Status stored = co_await store({extent.changes(client_.settings().block_size()),
                                        extent.end(), std::move(times), claim.generation});
  if (stored) co_return claim.offset;
  if (stored.is(Code::kOutdated)) co_return stored.error();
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

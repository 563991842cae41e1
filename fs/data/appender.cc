#include "fs/data/appender.h"

#include "common/runtime/coverage.h"

namespace lhrs {

std::optional<uint64_t> Appender::buffer(const Bytes& bytes) {
  // They are sent as one append.
  const uint64_t most = uint64_t{4} * client_.settings().block_size();
  if ((empty() ? 0 : buffered_.end() - begin_) + bytes.size() > most ||
      !catalog_.delegations().may_buffer(id_))
    return std::nullopt;
  if (empty()) {
    const auto inode = catalog_.committer().certain(inode_key(id_));
    const auto stored = inode ? inode_in(*inode, {}) : posix(ESTALE);
    if (!stored) return std::nullopt;
    begin_ = std::max(stored->data.size(), stored->data.claimed());
  }
  const uint64_t offset = std::max(begin_, buffered_.end());
  if (offset + bytes.size() > kLargestFile) return std::nullopt;
  reached("append buffered");
  buffered_.add(offset, bytes);
  return offset;
}

Task<Result<uint64_t>> Appender::store(Bytes bytes) {
  std::optional<Claim> claim;
  const auto offset = co_await store(std::move(bytes), {catalog_.now()}, claim);
  if (!offset && claim) storer_.give_up();
  co_return offset;
}

Task<Status> Appender::store_buffered(FileTimes times) {
  if (!claim_) claimed_bytes_ = buffered_.end() - begin_;
  const Bytes bytes = Bytes::uninitialized(claimed_bytes_);
  buffered_.copy_to(bytes.span(), begin_);
  const auto offset = co_await store(bytes, std::move(times), claim_);
  if (!offset.is(Code::kUnavailable)) claim_.reset();
  CO_TRY(offset);
  if (*offset != begin_) {
    reached("buffered appends went to a new end");
    table_.on_lost(id_);
  }
  buffered_ = buffered_.take_from(begin_ += claimed_bytes_);
  co_return Ok{};
}

void Appender::drop_buffered() {
  buffered_ = {};
  claim_.reset();
}

Task<Result<uint64_t>> Appender::store(Bytes bytes, FileTimes times, std::optional<Claim>& claim) {
  for (const IoDeadline deadline = catalog_.deadline();;) {
    CO_LET(const bool landed, co_await try_append(bytes, times, claim));
    if (landed && claim) co_return claim->offset;
    reached("append repeated after a truncation");
    claim.reset();
    if (deadline.has_passed()) co_return unavailable("other mounts keep truncating the file");
  }
}

Task<Result<bool>> Appender::try_append(Bytes bytes, FileTimes times, std::optional<Claim>& made) {
  const auto claim_end = [&](Operation& operation) -> Task<Result<Claim>> {
    CO_TRY(storer_.usable());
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
  const auto stored =
      co_await storer_.try_store({extent.changes(client_.settings().block_size()), extent.end(),
                                  std::move(times), claim.generation});
  if (stored) co_return stored;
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

}  // namespace lhrs

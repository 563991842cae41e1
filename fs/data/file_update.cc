#include "fs/data/file_update.h"

#include "common/addressing/features.h"
#include "common/client/record_io.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// One hash holds thousands of them, and each change sends the whole.
constexpr uint32_t kLargestHead = 32 * kKiB;

// No byte of the file counts, and none is on its way that could come to count without a look at the
// inode.
bool may_begin_head(const pb::Inode& inode) {
  return !inode.has_head() && inode.size() == 0 && inode.claimed() == 0;
}

}  // namespace

void FileTimes::apply(pb::Inode& inode) const {
  *inode.mutable_mtime() = mtime;
  if (atime) *inode.mutable_atime() = *atime;
  if (earlier(inode.ctime(), ctime)) *inode.mutable_ctime() = ctime;
}

void FileUpdate::plan_head(const Client& client, const pb::Inode& inode) {
  head_capacity = inode.head().capacity();
  const uint32_t per_block = client.runtime().limits().heads_per_block;
  if (per_block == 0 || !may_begin_head(inode) || claim || changes.empty() ||
      !record_io(client.settings(), FileId::kBlocks).is_like_names() ||
      !has_feature(client.locator().map().volume(), Feature::kHeads))
    return;
  const uint32_t capacity = std::min(client.settings().block_size() / per_block, kLargestHead);
  if (size > 0 && size <= capacity) head_capacity = capacity;
}

bool FileUpdate::fits_head(const pb::Inode& inode) const {
  return inode.head().capacity() == head_capacity || (size > 0 && may_begin_head(inode));
}

bool FileUpdate::changes_head() const {
  return !changes.empty() && changes.front().block == 0 && changes.front().offset < head_capacity;
}

std::vector<BlockChange> FileUpdate::beyond_head(uint32_t block_size) const {
  std::vector<BlockChange> rest;
  for (BlockChange change : changes) {
    // A whole block stays whole, for its stripe. What it has below the head's end is never read.
    if (change.block == 0 && change.offset < head_capacity && change.bytes.size() != block_size) {
      const uint32_t taken = head_capacity - std::exchange(change.offset, head_capacity);
      change.bytes = change.bytes.slice(taken);
      change.cleared -= std::min(change.cleared, taken);
      if (change.bytes.empty() && change.cleared == 0) continue;
    }
    rest.push_back(std::move(change));
  }
  return rest;
}

bool FileUpdate::overwrites_block(const pb::Inode& inode, uint32_t block_size) const {
  return !changes.empty() && inode.size() > head_capacity &&
         changes.front().block * block_size + changes.front().offset < inode.size();
}

Task<Status> FileUpdate::write_head(Operation& operation, InodeId id) const {
  CO_LET(pb::Inode * inode, co_await operation.inode(id));
  if (head_capacity > 0) inode->mutable_head()->set_capacity(head_capacity);
  if (!changes_head()) co_return Ok{};
  reached(inode->head().length() == 0 ? "head written" : "head changed");
  const BlockChange& first = changes.front();
  uint32_t length = inode->head().length();
  const bool replaces = first.offset == 0 && first.bytes.size() + first.cleared >= length;
  CO_LET(const Bytes old, replaces ? Bytes() : co_await operation.head(id));
  const Bytes head =
      Bytes::zeros(std::min<uint64_t>(head_capacity, std::max<uint64_t>(size, length)));
  copy_overlap(old.span(), 0, head.span(), 0);
  for (const BlockChange& change : changes) {
    if (change.block != 0 || change.offset >= head.size()) break;
    const uint32_t end =
        std::min(change.offset + change.bytes.size() + change.cleared, head.size());
    if (change.bytes.empty()) {
      std::fill(head.data() + change.offset, head.data() + end, 0);
      if (end >= length) length = std::min(length, change.offset);
      continue;
    }
    copy_overlap(change.bytes.span(), change.offset, head.span(), 0);
    length = std::max(length, end);
    operation.transaction().use_reserve = false;
  }
  operation.set_head(id, head.slice(0, length));
  co_return Ok{};
}

}  // namespace lhrs

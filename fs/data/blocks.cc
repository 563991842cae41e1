#include "fs/data/blocks.h"

#include "common/addressing/settings.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

Error lost_block() { return {Code::kDamaged, "a block is lost; run lhrsfs fsck"}; }

}  // namespace

Blocks::Blocks(Client& client, InodeId id, const pb::Inode& inode)
    : client_(client),
      map_(client, id),
      generation_(inode.generation()),
      reach_(std::max<uint64_t>(inode.reach(), 1)),
      first_unreaped_(reach_),
      head_length_(inode.head().length()),
      truncations_(inode.recent_truncations().begin(), inode.recent_truncations().end()) {
  for (const pb::Truncation& pending : inode.truncations()) {
    first_unreaped_ = std::min(first_unreaped_, map_.block_at(pending.size()));
    if (std::ranges::count(truncations_, pending.generation(), &pb::Truncation::generation) == 0)
      truncations_.push_back(pending);
  }
}

uint32_t Blocks::visible_length(uint64_t block, uint64_t tag, uint32_t length) const {
  const uint64_t start = map_.start_of(block);
  for (const pb::Truncation& truncation : truncations_) {
    if ((tag & ~kLostFlag) >= truncation.generation()) continue;
    length = std::min<uint64_t>(length, truncation.size() - std::min(truncation.size(), start));
  }
  return length;
}

Task<Result<Bytes>> Blocks::read(uint64_t block, uint32_t offset, uint32_t length) const {
  CO_LET(Piece piece, co_await read_piece(block, offset, length));
  co_return std::move(piece.bytes);
}

Task<Result<Blocks::Piece>> Blocks::read_piece(uint64_t block, uint32_t offset,
                                               uint32_t length) const {
  const Key key = map_.key(block);
  pb::Read request;
  request.add_names(key.name);
  request.set_offset(offset);
  request.set_length(length);
  CO_LET(const Found found, co_await client_.read(FileId::kBlocks, key.hash, std::move(request)));
  if (found.records.empty()) co_return found.lost ? Result<Piece>(lost_block()) : Piece();
  const Record& record = found.records.front();
  const uint32_t visible = visible_length(block, record.tag, record.length);
  if (offset >= visible) co_return Piece();
  if ((record.tag & kLostFlag) != 0) co_return lost_block();
  co_return Piece{record.bytes.slice(0, visible - offset), record.tag > generation_};
}

Task<Result<std::map<uint64_t, Blocks::Stored>>> Blocks::list(uint64_t first, uint64_t end,
                                                              bool durable) const {
  std::map<uint64_t, Stored> blocks;
  end = std::min(end, reach_);
  if (first >= end) co_return blocks;
  // fsck marks the lost blocks of the live tree only, so a snapshot's would pass for holes.
  bool lost = false;
  const auto take = [&](Found& found) {
    lost |= found.lost && client_.as_of() != 0;
    for (const Record& record : found.records) {
      const uint64_t block = number_of_block(record.key);
      const uint32_t visible = visible_length(block, record.tag, record.length);
      blocks[block] = {visible, visible < record.length, (record.tag & kLostFlag) != 0,
                       Rank{record.version.rank()}};
    }
    return true;
  };
  pb::Read request;
  request.set_length(0);
  request.set_with_versions(true);
  request.set_durable(durable);
  if (map_.outnumber_buckets(end - first)) {
    *request.mutable_range() = block_range(map_.key(first), map_.key(end));
    CO_TRY(co_await client_.scan(FileId::kBlocks, std::move(request), take));
    if (lost) co_return lost_block();
    co_return blocks;
  }
  std::vector<Task<Result<Found>>> reads;
  for (uint64_t block = first; block < end; ++block) {
    const Key key = map_.key(block);
    request.clear_names();
    request.add_names(key.name);
    reads.push_back(client_.read(FileId::kBlocks, key.hash, request));
  }
  for (auto& found : co_await all(client_.runtime(), std::move(reads), kBlocksAtOnce)) {
    CO_TRY(found);
    take(*found);
  }
  if (lost) co_return lost_block();
  co_return blocks;
}

Task<Result<std::map<uint64_t, Blocks::Stored>>> Blocks::list_with_head(uint64_t first,
                                                                        uint64_t end) const {
  CO_LET(auto blocks, co_await list(first, end));
  if (first == 0 && end > 0 && head_length_ > 0)
    blocks[0].length = std::max(blocks[0].length, head_length_);
  co_return blocks;
}

Task<Status> Blocks::change(BlockChange change, Effects& effects, bool sync) const {
  pb::Write request;
  request.set_use_reserve(change.bytes.empty());
  request.set_sync(sync);
  pb::Change& message = *request.add_changes();
  message.set_kind(change.bytes.empty() ? pb::Change::ZERO : pb::Change::UPDATE);
  *message.mutable_key() = to_message(map_.key(change.block));
  message.set_tag(generation_);
  message.set_offset(change.offset);
  message.set_length(change.cleared);
  message.set_unless_newer(change.unless_newer);
  for (const pb::Truncation& truncation : truncations_) {
    const uint32_t kept = visible_length(change.block, truncation.generation() - 1, block_size());
    if (kept == block_size()) continue;
    pb::Cut& cut = *message.add_cuts();
    cut.set_tag(truncation.generation());
    cut.set_length(kept);
  }
  const uint64_t hash = message.key().hash();
  CO_LET(const Written written, co_await client_.write(FileId::kBlocks, hash, std::move(request),
                                                       {std::move(change.bytes)}));
  effects.add(written);
  co_return Ok{};
}

Task<Status> erase_blocks(Client& client, std::vector<Key> keys, bool sync, Effects& effects) {
  pb::Write request;
  request.set_use_reserve(true);
  request.set_sync(sync);
  for (const Key& key : keys) {
    pb::Change& change = *request.add_changes();
    change.set_kind(pb::Change::ERASE);
    *change.mutable_key() = to_message(key);
  }
  const auto written = co_await client.write(FileId::kBlocks, keys.front().hash, std::move(request),
                                             Parts(keys.size()));
  if (written.is(Code::kConflict) && keys.size() > 1) {
    for (const Key& key : keys) CO_TRY(co_await erase_blocks(client, {key}, sync, effects));
    co_return Ok{};
  }
  CO_TRY(written);
  effects.add(*written);
  co_return Ok{};
}

Task<Result<int64_t>> Blocks::reap(bool everything) const {
  const uint64_t first = everything ? 0 : first_unreaped_;
  std::map<uint64_t, Stored> blocks{{0, {0, true}}};
  if (reach_ > 1) {
    CO_LET(blocks, co_await list(first, reach_));
  }
  Effects effects;
  CO_TRY(co_await remove(std::move(blocks), everything, effects));
  // A sync would not tell that a power cut has just undone a removal, this mount's or another's.
  CO_LET(blocks, co_await list(first, reach_, true));
  const auto is_left = [&](const auto& block) { return everything || block.second.stale; };
  if (std::ranges::any_of(blocks, is_left)) {
    reached("reaping undone");
    co_return unavailable("blocks that were removed are back");
  }
  co_return effects.growth;
}

Task<Status> Blocks::remove(std::map<uint64_t, Stored> blocks, bool everything,
                            Effects& effects) const {
  for (auto next = blocks.begin(); next != blocks.end();) {
    std::vector<Task<Status>> changes;
    std::map<BucketId, std::vector<Key>> doomed;
    for (; next != blocks.end() && changes.size() < 16 * kBlocksAtOnce; ++next) {
      if (!everything) {
        if (next->second.stale) changes.push_back(change({next->first}, effects));
        continue;
      }
      const BucketId bucket = map_.bucket(next->first);
      doomed[bucket].push_back(map_.key(next->first));
      if (doomed[bucket].size() * block_size() >=
          kBlocksAtOnce / 2 * std::min<uint64_t>(block_size(), 256 * kKiB)) {
        changes.push_back(
            erase_blocks(client_, std::move(doomed.extract(bucket).mapped()), false, effects));
      }
    }
    for (auto& [bucket, rest] : doomed)
      changes.push_back(erase_blocks(client_, std::move(rest), false, effects));
    CO_TRY(co_await all_ok(client_.runtime(), std::move(changes), kBlocksAtOnce / 2));
  }
  co_return Ok{};
}

Task<Status> Blocks::sync() const {
  if (map_.outnumber_buckets(reach_)) {
    pb::Access request;
    request.mutable_sync();
    co_return co_await client_.broadcast(FileId::kBlocks, std::move(request));
  }
  std::vector<Task<Result<Rollbacks>>> syncs;
  syncs.reserve(reach_);
  for (uint64_t block = 0; block < reach_; ++block) {
    syncs.push_back(client_.sync_hash(FileId::kBlocks, map_.key(block).hash));
  }
  co_return co_await all_ok(client_.runtime(), std::move(syncs), kBlocksAtOnce);
}

}  // namespace lhrs

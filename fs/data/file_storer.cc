#include "fs/data/file_storer.h"

#include <bit>

#include "common/runtime/coverage.h"
#include "fs/metadata/truncation.h"

namespace lhrs {
namespace {

constexpr int kMostWriters = 16;
// Each may wait for a read at its bucket and another at the parity, on disks that take many at
// once.
constexpr size_t kChangesAtOnce = 64;

// Ahead of a growing file, so that it seldom needs a round trip of its own.
uint64_t reach_for(uint64_t blocks) {
  return std::bit_ceil(blocks) * (blocks > kBlocksAtOnce / 2 ? 2 : 1);
}

}  // namespace

Task<Result<std::optional<uint64_t>>> drop_writer(Catalog& catalog, InodeId id, uint64_t mount) {
  using Before = std::optional<uint64_t>;
  return catalog.run<Before>([id, mount](Operation& operation) -> Task<Result<Before>> {
    CO_LET(pb::Inode * inode, co_await operation.inode(id));
    const uint64_t before = inode->data_version();
    remove_writer(*inode, mount);
    operation.transaction().use_reserve = true;
    operation.mark_transient();
    co_return inode->data_version() == before ? Before() : before;
  });
}

Status FileStorer::usable() const {
  if (revoked_) return Error{Code::kRevoked, "the file was open when the mount lost its lease"};
  return Ok{};
}

void FileStorer::note_own_change(uint64_t from_version) {
  if (own_version_ == from_version) own_version_ = from_version + 1;
  table_.on_written(id_, from_version);
}

// If this fails too, the next writes still take them along.
Task<> FileStorer::store_carried() {
  const Status stored = co_await catalog_.run([this](Operation& operation) -> Task<Status> {
    CO_TRY(usable());
    CO_LET(pb::Inode * inode, co_await operation.inode(id_));
    carried_.apply(*inode);
    operation.transaction().use_reserve = true;
    co_return Ok{};
  });
  if (stored) carried_.clear();
}

// Only for a first block, which needs no reach, and whose growth is known beforehand.
Task<Status> FileStorer::store_in_queue(FileUpdate update, std::function<void()> on_queued) {
  CommitQueue& queue = catalog_.committer().queue();
  const bool has_room = co_await queue.await_room(client_.runtime().now() + client_.io_timeout());
  const auto inode = catalog_.cached_inode(id_);
  if (inode) update.plan_head(client_, inode->data);
  if (!has_room || !inode || update.head_capacity > 0 || inode->data.data_version() != 0 ||
      inode->data.claimed() != 0 || update.changes.back().block != 0 ||
      !catalog_.delegations().may_buffer(id_))
    co_return co_await store(std::move(update));

  reached("close did not wait for its block");
  const CommitQueue::Gate gate = queue.add_gate();
  has_shut_gate_ = true;
  bool recorded = false;
  const auto write_block = [&]() -> Task<Status> {
    Status written = co_await write_blocks(inode->data, update, false);
    // The close has returned, so nobody can be told.
    while (written.is(Code::kUnavailable) && recorded) {
      co_await client_.runtime().sleep(100ms);
      written = co_await write_blocks(inode->data, update, false);
    }
    effects_.growth = 0;
    has_shut_gate_ = false;
    queue.open(gate, written);
    co_return written;
  };
  const auto queue_inode = [&]() -> Task<Status> {
    CO_LET(recorded, co_await write_inode(update, inode->data));
    if (recorded) on_queued();
    co_return Ok{};
  };
  std::vector<Task<Status>> steps;
  steps.push_back(write_block());
  steps.push_back(queue_inode());
  CO_TRY(co_await all_ok(client_.runtime(), std::move(steps)));
  co_return recorded ? Ok{} : co_await store(std::move(update));
}

void FileStorer::give_up() {
  catalog_.quotas().release(id_);
  table_.on_lost(id_);
  table_.half_written.insert(id_);
}

Task<Status> FileStorer::store(FileUpdate update) {
  CO_TRY(co_await try_store(std::move(update)));
  co_return Ok{};
}

Task<Result<bool>> FileStorer::try_store(FileUpdate update) {
  for (;;) {
    CO_LET(const pb::Inode inode, co_await inode_for(update));
    if (update.claim && was_cut(inode, *update.claim, update.size)) co_return false;
    // An overwrite shows without its inode, and must not come before what is queued.
    if (update.overwrites_block(inode, client_.settings().block_size()))
      CO_TRY(co_await catalog_.committer().drain());
    const Result<bool> done = co_await write_content(inode, update);
    if (done.is(Code::kOutdated)) {
      reached(update.claim ? "stalled append refused" : "stalled write refused");
      CO_LET(const Inode now, co_await catalog_.inode(id_, Catalog::Freshness::kNow));
      // After a loss, a block can be newer than its inode for good.
      if (now.data.generation() == inode.generation()) update.unfenced_in = inode.generation();
      continue;
    }
    CO_TRY(done);
    if (*done) co_return true;
    CO_LET(const bool recorded, co_await write_inode_and_sync(update, inode));
    if (recorded) co_return true;
    reached("write repeated after a truncation");
  }
}

Task<Result<bool>> FileStorer::write_content(const pb::Inode& inode, const FileUpdate& update) {
  if (only_overwrites(inode, update)) co_return co_await overwrite(inode, update);
  CO_TRY(co_await write_blocks(inode, update, false));
  co_return false;
}

Task<Result<bool>> FileStorer::write_inode_and_sync(FileUpdate& update, const pb::Inode& before) {
  if (!update.sync) co_return co_await write_inode(update, before);
  bool recorded = false;
  const auto inode_step = [&]() -> Task<Status> {
    CO_LET(recorded, co_await write_inode(update, before));
    co_return Ok{};
  };
  std::vector<Task<Status>> steps;
  steps.push_back(inode_step());
  steps.push_back(catalog_.unsynced().sync(FileId::kBlocks, id_));
  CO_TRY(co_await all_ok(client_.runtime(), std::move(steps)));
  co_return recorded;
}

Task<Result<pb::Inode>> FileStorer::inode_for(FileUpdate& update) {
  CO_LET(Inode inode, co_await catalog_.inode(id_, Catalog::Freshness::kAny));
  update.plan_head(client_, inode.data);
  if (update.changes_head() && update.beyond_head(client_.settings().block_size()).empty())
    co_return std::move(inode.data);
  const uint64_t blocks = update.changes.empty() ? 0 : update.changes.back().block + 1;
  if (blocks > std::max<uint64_t>(inode.data.reach(), 1)) {
    // On disk first, so that deleting the file finds these blocks whatever happens.
    const auto raise_reach = [&](Operation& operation) -> Task<Result<pb::Inode>> {
      CO_LET(pb::Inode * data, co_await operation.inode(id_));
      data->set_reach(std::max(data->reach(), reach_for(blocks)));
      operation.transaction().sync = true;
      co_return *data;
    };
    CO_LET(inode.data, co_await catalog_.run<pb::Inode>(raise_reach));
  }
  if (!inode.data.truncations().empty() && inode.data.generation() != durable_generation_) {
    // A write destroys what a truncation has cut off, so a power cut must not undo the truncation.
    CO_LET(inode, co_await catalog_.inode(id_, Catalog::Freshness::kDurable));
    durable_generation_ = inode.data.generation();
  }
  co_return std::move(inode.data);
}

Task<Status> FileStorer::write_blocks(const pb::Inode& inode, const FileUpdate& update, bool sync) {
  const Blocks blocks(client_, id_, inode);
  StripeWriter::Job whole{FileId::kBlocks, inode.generation(), {}, [this] {
                            return failure_ ? Status(*failure_) : usable();
                          }};
  // The write may arrive after this mount has died, and could then not be made again.
  whole.unless_newer = update.unfenced_in != inode.generation();
  whole.ahead = update.ahead;
  std::vector<Task<Status>> changes;
  for (BlockChange& change : update.beyond_head(blocks.block_size())) {
    change.unless_newer = whole.unless_newer;
    if (change.bytes.size() == blocks.block_size() && !sync) {
      whole.records.push_back({blocks.map().key(change.block), change.bytes});
    } else {
      changes.push_back(change_block(blocks, std::move(change), sync));
    }
  }
  if (!whole.records.empty()) changes.push_back(table_.stripes.write(std::move(whole), effects_));
  failure_.reset();
  UnsyncedWrites& unsynced = catalog_.unsynced();
  const UnsyncedWrites::Moment sent = unsynced.moment();
  const Status written = co_await all_ok(client_.runtime(), std::move(changes), kChangesAtOnce);
  for (const auto& [log, mark] : std::exchange(effects_.unsynced, {}))
    unsynced.add(FileId::kBlocks, log, mark, id_, UnsyncedWrites::Part::kContent, sent);
  co_return written;
}

bool FileStorer::only_overwrites(const pb::Inode& inode, const FileUpdate& update) const {
  return update.sync && overwriting_ && !update.changes_head() &&
         update.changes.size() < client_.settings().group_size() + kBlocksAtOnce &&
         update.size <= inode.size() && !update.times.atime &&
         same_time(update.times.mtime, inode.mtime()) &&
         !earlier(inode.ctime(), update.times.ctime) && !effects_.lengthened &&
         std::ranges::count(inode.writers(), client_.id()) > 0;
}

Task<Result<bool>> FileStorer::overwrite(const pb::Inode& inode, const FileUpdate& update) {
  // A truncation that this read misses began after the write did, and so may come after it. If it
  // was reaped first, the write lengthens the block.
  pb::Inode current;
  const auto look = [&]() -> Task<Status> {
    // Durable, since another mount may have renamed it.
    CO_LET(Inode found, co_await catalog_.inode(id_, freshness_for_sync()));
    current = std::move(found.data);
    co_return Ok{};
  };
  std::vector<Task<Status>> steps;
  steps.push_back(write_blocks(inode, update, true));
  steps.push_back(look());
  CO_TRY(co_await all_ok(client_.runtime(), std::move(steps)));
  if (current.generation() != inode.generation() || !only_overwrites(current, update))
    co_return false;
  reached("synced without writing the inode");
  co_return true;
}

Task<> FileStorer::stop_overwriting() {
  overwriting_ = false;
  // If this fails, other mounts only cache less.
  const auto from_version = co_await drop_writer(catalog_, id_, client_.id());
  if (from_version && *from_version) note_own_change(from_version->value_or(0));
}

Task<Status> FileStorer::change_block(const Blocks& blocks, BlockChange change, bool sync) {
  CO_TRY(usable());
  // Each of the others would wait as long.
  if (failure_) co_return *failure_;
  const Status changed = co_await blocks.change(std::move(change), effects_, sync);
  if (!changed) failure_ = changed.error();
  co_return changed;
}

Task<Result<FileStorer::InodeUpdate>> FileStorer::update_inode(Operation& operation,
                                                               const FileUpdate& update,
                                                               const pb::Inode& before) {
  uint64_t written = 0;
  for (const BlockChange& change : update.changes) written += change.bytes.size();
  InodeUpdate result;
  if (update.changes_head()) CO_TRY(co_await operation.expect_head(id_));
  CO_TRY(usable());
  CO_LET(pb::Inode * inode, co_await operation.inode(id_));
  operation.ignore_quotas();
  operation.transaction().use_reserve = true;
  if (inode->generation() != before.generation() || !update.fits_head(*inode)) co_return result;
  // An append beyond the old end may land on these blocks, or have done so. They are written
  // again, and later appends leave room for that.
  result.overtakes = !update.claim && !update.has_overtaken &&
                     std::min(update.size, inode->claimed()) > before.size();
  if (result.overtakes) {
    if (overtakes_append(client_, *inode, update.size))
      CO_TRY(co_await cut_off(operation, id_, *inode, inode->size()));
    inode->set_claimed(std::max(inode->claimed(), update.size));
    operation.commit_at_once();
    co_return result;
  }
  CO_TRY(co_await update.write_head(operation, id_));
  result.from_version = inode->data_version();
  inode->set_data_version(inode->data_version() + 1);
  result.listed = std::ranges::count(inode->writers(), client_.id()) > 0;
  // The second sync within a tick will hardly be the last.
  if (!result.listed && update.sync && !update.changes_head() && update.size <= inode->size() &&
      same_time(update.times.mtime, inode->mtime()) && inode->writers_size() < kMostWriters) {
    inode->add_writers(client_.id());
    result.listed = true;
  }
  inode->set_size(std::max(inode->size(), update.size));
  if (!update.changes.empty() && update.changes.back().block > 0) {
    inode->set_reach(std::max(inode->reach(), update.changes.back().block + 1));
  }
  // Never zero for a file with data, which programs would take for one hole.
  inode->set_allocated(std::max(static_cast<int64_t>(inode->allocated()) + effects_.growth,
                                static_cast<int64_t>(written)));
  update.times.apply(*inode);
  result.drops_carried = !carried_.apply(*inode);
  // Mounts that sync one file together would only recall each other.
  if (version_tells_content(*inode, client_.id())) operation.delegate(id_);
  operation.transaction().sync = update.sync;
  operation.mark_content();
  co_return result;
}

Task<Result<bool>> FileStorer::write_inode(FileUpdate& update, const pb::Inode& before) {
  CO_LET(const InodeUpdate result, co_await catalog_.run<InodeUpdate>([&](Operation& operation) {
    return update_inode(operation, update, before);
  }));
  if (result.overtakes) reached("append overtaken");
  update.has_overtaken |= result.overtakes;
  if (!result.from_version) co_return false;
  carried_.clear();
  if (result.drops_carried) on_attributes_dropped();
  overwriting_ = result.listed && (overwriting_ || update.sync);
  effects_.growth = 0;
  effects_.lengthened = false;
  note_own_change(*result.from_version);
  co_return true;
}

// What others did before the delegation is in the log before its grant, which this mount syncs.
Catalog::Freshness FileStorer::freshness_for_sync() const {
  return catalog_.delegations().holds(id_) ? Catalog::Freshness::kNow
                                           : Catalog::Freshness::kDurable;
}

Task<Status> FileStorer::sync(bool has_synced) {
  CO_TRY(co_await catalog_.committer().drain());
  CO_TRY(co_await catalog_.unsynced().sync(FileId::kBlocks, id_));
  // Another mount may have changed or renamed it since this one last looked.
  CO_LET(const Inode inode, co_await catalog_.inode(
                                id_, has_synced ? Catalog::Freshness::kAny : freshness_for_sync()));
  if (own_version_ != inode.data.data_version()) {
    // Others may have written it, and made the names that lead to it.
    if (!is_all_head(inode.data)) CO_TRY(co_await Blocks(client_, id_, inode.data).sync());
    CO_TRY(co_await sync_all_names(client_));
    own_version_ = inode.data.data_version();
  }
  co_return co_await catalog_.unsynced().sync(FileId::kNames);
}

}  // namespace lhrs

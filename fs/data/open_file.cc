#include "fs/data/open_file.h"

#include <bit>

#include "common/runtime/coverage.h"
#include "fs/metadata/truncation.h"

namespace lhrs {
namespace {

constexpr Duration kSendAfter = 700ms;
constexpr uint64_t kBlocksWorthSending = 16;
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

std::shared_ptr<OpenFile> FileTable::find(InodeId id) const {
  const auto found = files.find(id);
  return found == files.end() ? nullptr : found->second.lock();
}

std::shared_ptr<OpenFile> FileTable::open(InodeId id) {
  auto file = find(id);
  if (!file) files[id] = file = std::make_shared<OpenFile>(*this, id);
  return file;
}

Task<> FileTable::send_delegated() {
  const auto send = [](std::shared_ptr<OpenFile> file) -> Task<Status> {
    co_return co_await file->send_aside(OpenFile::Purpose::kBackground);
  };
  std::vector<Task<Status>> sends;
  for (const InodeId id : std::exchange(delegated, {})) {
    if (auto file = find(id); file && (!file->appends_.empty() || file->carried_))
      sends.push_back(send(std::move(file)));
  }
  std::ignore = co_await all_ok(catalog.client().runtime(), std::move(sends), kBlocksAtOnce);
}

OpenFile::OpenFile(FileTable& table, InodeId id)
    : locking(table.catalog.client().runtime()),
      table_(table),
      catalog_(table.catalog),
      client_(catalog_.client()),
      id_(id),
      sending_lock_(client_.runtime()),
      ahead_(client_, table.stripes, id) {}

OpenFile::~OpenFile() {
  table_.dirty_weight -= weight_;
  if (revoked_) return;
  table_.files.erase(id_);
  table_.delegated.erase(id_);
}

void OpenFile::revoke() {
  table_.files.erase(id_);
  revoked_ = true;
  table_.on_lost(id_);
  if (has_unsent() || !sending_.empty()) catalog_.unsynced().note_given_up(id_);
  dirty_ = appends_ = {};
  table_.stripes.drop(ahead_.take(UINT64_MAX));
  lock_owners.clear();
  weigh();
}

Status OpenFile::usable() const {
  if (revoked_) return Error{Code::kRevoked, "the file was open when the mount lost its lease"};
  return Ok{};
}

void OpenFile::weigh() {
  const uint64_t weight = dirty_.weight() + sending_.weight() + appends_.weight();
  table_.dirty_weight += weight - std::exchange(weight_, weight);
  table_.changed.notify();
}

void OpenFile::overlay(pb::Inode& inode) const {
  inode.set_size(std::max({inode.size(), dirty_.end(), sending_.end(), appends_.end()}));
  inode.set_allocated(inode.allocated() + weight_);
  if (times_) times_->apply(inode);
  if (carried_ && carried_->fits(inode)) set_owner_and_mode(inode, carried_->changes);
}

void OpenFile::Times::apply(pb::Inode& inode) const {
  *inode.mutable_mtime() = mtime;
  if (atime) *inode.mutable_atime() = *atime;
  if (earlier(inode.ctime(), ctime)) *inode.mutable_ctime() = ctime;
}

bool OpenFile::carry_times(const pb::Timestamp& mtime, const std::optional<pb::Timestamp>& atime) {
  if (!has_unsent() || !sending_lock_.idle()) return false;
  times_ = {catalog_.now(), mtime, atime};
  return true;
}

// Nobody else can see the content before the attributes that were meant to guard it.
bool OpenFile::carry_attributes(const AttributeChanges& changes) {
  if (dirty_.empty() || !appends_.empty() || !sending_lock_.idle() || !times_ || changes.size ||
      !catalog_.delegations().holds(id_))
    return false;
  const auto inode = catalog_.cached_inode(id_);
  if (!inode || inode->data.data_version() != 0 || !inode->data.attribute_names().empty() ||
      ((inode->data.mode() | changes.mode.value_or(0)) & (S_ISUID | S_ISGID)) != 0)
    return false;
  reached("attributes wait for the first writes");
  AttributeChanges& carried =
      (carried_ && carried_->fits(inode->data) ? *carried_
                                               : carried_.emplace(Carried{{}, inode->data}))
          .changes;
  if (changes.mode) carried.mode = changes.mode;
  if (changes.uid) carried.uid = changes.uid;
  if (changes.gid) carried.gid = changes.gid;
  times_ = {catalog_.now(), changes.mtime.value_or(times_->mtime),
            changes.atime ? changes.atime : times_->atime};
  table_.delegated.insert(id_);
  return true;
}

Extents OpenFile::unsent(uint64_t from, uint64_t to) const {
  Extents extents;
  extents.add(appends_, from, to);
  extents.add(sending_, from, to);
  extents.add(dirty_, from, to);
  return extents;
}

Task<Status> OpenFile::await_room() {
  const uint64_t most = FileTable::kMostDirty * client_.settings().block_size();
  const Time deadline = client_.runtime().now() + client_.io_timeout();
  // One file that cannot be sent must leave room for the others.
  const auto has_its_share = [&] {
    return ahead_.cut() ? weight_ >= most / 2 : dirty_.weight() >= most / 4;
  };
  while (!out_of_space_ && (table_.dirty_weight >= most || has_its_share())) {
    if (client_.runtime().now() >= deadline) co_return unavailable("earlier writes cannot be sent");
    co_await table_.changed.wait(deadline);
  }
  co_return Ok{};
}

Status OpenFile::write(uint64_t offset, Bytes bytes) {
  TRY(usable());
  if (offset + bytes.size() > kLargestFile) return posix(EFBIG);
  if (out_of_space_) return posix(ENOSPC);
  dirty_.add(offset, std::move(bytes));
  note_buffered();
  ahead_.extend(dirty_);
  return Ok{};
}

void OpenFile::note_buffered() {
  times_ = {catalog_.now(), catalog_.now(), times_ ? times_->atime : std::nullopt};
  weigh();
  if (!std::exchange(timer_runs_, true)) table_.tasks.spawn(keep_sending(shared_from_this()));
}

Task<> OpenFile::keep_sending(std::shared_ptr<OpenFile> self) {
  Runtime& runtime = self->client_.runtime();
  const uint64_t block_size = self->client_.settings().block_size();
  const auto urgent = [&] {
    return !self->has_unsent() || self->ahead_.cut() ||
           self->dirty_.weight() >= kBlocksWorthSending * block_size ||
           self->table_.dirty_weight >= FileTable::kMostDirty / 2 * block_size;
  };
  while (self->has_unsent()) {
    co_await self->table_.changed.until(urgent, runtime.now() + kSendAfter);
    if (!self->has_unsent()) break;
    if (!co_await self->send(Purpose::kBackground)) co_await runtime.sleep(kSendAfter);
  }
  self->timer_runs_ = false;
}

Task<Status> OpenFile::flush() { return send_aside(Purpose::kFlush); }

Task<Status> OpenFile::flush_or_queue() {
  return send_aside(catalog_.committer().writes_back ? Purpose::kQueue : Purpose::kFlush);
}

Task<Status> OpenFile::send_aside(Purpose purpose) {
  if (!has_unsent() && sending_lock_.idle()) co_return usable();
  const auto outcome = std::make_shared<std::optional<Status>>();
  // If another send comes first, it is that one which may be queued.
  const bool may_queue = purpose == Purpose::kQueue && sending_lock_.idle();
  const uint64_t queued = queued_;
  table_.tasks.spawn([](auto self, Purpose why, auto out) -> Task<> {
    out->emplace(co_await self->send(why));
    self->table_.changed.notify();
  }(shared_from_this(), purpose, outcome));
  while (!*outcome && !(may_queue && queued_ != queued)) co_await table_.changed.wait();
  co_return outcome->value_or(Ok{});
}

Task<Status> OpenFile::send(Purpose purpose) {
  const Lock::Guard guard = co_await sending_lock_.exclusive();
  CO_TRY(usable());
  const Status appended = appends_.empty() ? Ok{} : co_await send_appends(purpose);
  // Writes that came after appends must not land before them.
  if (!appended && !appends_.empty()) co_return appended;
  const Status written = dirty_.empty() || !appends_.empty() ? Ok{} : co_await send_writes(purpose);
  if (!has_unsent()) times_.reset();
  co_return appended ? written : appended;
}

Task<Status> OpenFile::send_writes(Purpose purpose) {
  sending_ = std::exchange(dirty_, {});
  const uint32_t block_size = client_.settings().block_size();
  if (const auto cut = ahead_.cut(); cut && purpose == Purpose::kBackground) {
    reached("batch sent while later ones are staged");
    dirty_ = sending_.take_from(*cut);
  } else if (purpose == Purpose::kBackground &&
             sending_.weight() >= kBlocksWorthSending * block_size) {
    // The writer is likely to complete the last stripe.
    const uint64_t last_stripe = BlockMap(client_, id_).start_of_stripe(sending_.end());
    if (sending_.touches(0, last_stripe) && std::exchange(held_back_, last_stripe) != last_stripe)
      dirty_ = sending_.take_from(last_stripe);
  }
  const Times times = times_.value_or(Times{catalog_.now()});
  if (times_) times_->atime.reset();
  weigh();
  const StripeStager::Ahead ahead = ahead_.take(sending_.end());
  Update update{.changes = sending_.changes(block_size),
                .size = sending_.end(),
                .times = times,
                .sync = purpose == Purpose::kSync,
                .ahead = ahead};
  const Status stored = co_await (purpose == Purpose::kQueue ? store_in_queue(std::move(update))
                                                             : store(std::move(update)));
  table_.stripes.drop(ahead);
  if (note_outcome(stored, purpose)) {
    sending_.add(dirty_);
    dirty_ = sending_;
  }
  sending_ = {};
  weigh();
  if (carried_ && dirty_.empty() && !stored.is(Code::kUnavailable)) co_await store_carried();
  co_return stored;
}

// If this fails too, the next writes still take them along.
Task<> OpenFile::store_carried() {
  const Status stored = co_await catalog_.run([this](Operation& operation) -> Task<Status> {
    CO_TRY(usable());
    CO_LET(pb::Inode * inode, co_await operation.inode(id_));
    if (carried_ && carried_->fits(*inode)) set_owner_and_mode(*inode, carried_->changes);
    operation.transaction().use_reserve = true;
    co_return Ok{};
  });
  if (stored) carried_.reset();
}

bool OpenFile::note_outcome(const Status& stored, Purpose purpose) {
  // Nobody can be told of a failure in the background.
  const bool may_pass = stored.is(Code::kUnavailable) || stored.is(Code::kNoSpace);
  const bool keep = may_pass && purpose == Purpose::kBackground && !revoked_;
  out_of_space_ = keep && stored.is(Code::kNoSpace);
  if (!keep && !stored) {
    ++losses_;
    catalog_.unsynced().note_given_up(id_);
    give_up();
    last_loss_ = stored.error();
  }
  return keep;
}

// Only for a first block, which needs no reach, and whose growth is known beforehand.
Task<Status> OpenFile::store_in_queue(Update update) {
  CommitQueue& queue = catalog_.committer().queue();
  const bool has_room = co_await queue.await_room(client_.runtime().now() + client_.io_timeout());
  const auto inode = catalog_.cached_inode(id_);
  if (!has_room || !inode || inode->data.data_version() != 0 || inode->data.claimed() != 0 ||
      update.changes.back().block != 0 || !catalog_.delegations().may_buffer(id_))
    co_return co_await store(std::move(update));

  reached("close did not wait for its block");
  const CommitQueue::Gate gate = queue.add_gate();
  const auto write_block = [&]() -> Task<Status> {
    const Status written = co_await write_blocks(inode->data, update, false);
    effects_.growth = 0;
    queue.open(gate, written);
    co_return written;
  };
  bool recorded = false;
  const auto queue_inode = [&]() -> Task<Status> {
    CO_LET(recorded, co_await write_inode(update, inode->data));
    if (recorded) ++queued_;
    table_.changed.notify();
    co_return Ok{};
  };
  std::vector<Task<Status>> steps;
  steps.push_back(write_block());
  steps.push_back(queue_inode());
  CO_TRY(co_await all_ok(client_.runtime(), std::move(steps)));
  co_return recorded ? Ok{} : co_await store(std::move(update));
}

// Some of the blocks may have changed all the same.
void OpenFile::give_up() {
  table_.on_lost(id_);
  table_.half_written.insert(id_);
}

Task<Status> OpenFile::store(Update update) {
  for (;;) {
    CO_LET(const pb::Inode inode, co_await inode_for(update));
    if (update.claim && was_cut(inode, *update.claim, update.size))
      co_return Error{Code::kOutdated, "the file was truncated"};
    const Result<bool> done = co_await write_content(inode, update);
    if (done.is(Code::kOutdated)) {
      reached(update.claim ? "stalled append refused" : "stalled write refused");
      CO_LET(const Inode now, co_await catalog_.inode(id_, Catalog::Freshness::kNow));
      // After a loss, a block can be newer than its inode for good.
      if (now.data.generation() == inode.generation()) update.unfenced_in = inode.generation();
      continue;
    }
    CO_TRY(done);
    if (*done) co_return Ok{};
    CO_LET(const bool recorded, co_await write_inode_and_sync(update, inode));
    if (recorded) co_return Ok{};
    reached("write repeated after a truncation");
  }
}

Task<Result<bool>> OpenFile::write_content(const pb::Inode& inode, const Update& update) {
  if (only_overwrites(inode, update)) co_return co_await overwrite(inode, update);
  CO_TRY(co_await write_blocks(inode, update, false));
  co_return false;
}

Task<Result<bool>> OpenFile::write_inode_and_sync(Update& update, const pb::Inode& before) {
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

Task<Result<pb::Inode>> OpenFile::inode_for(const Update& update) {
  CO_LET(Inode inode, co_await catalog_.inode(id_, Catalog::Freshness::kAny));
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

Task<Status> OpenFile::write_blocks(const pb::Inode& inode, const Update& update, bool sync) {
  const Blocks blocks(client_, id_, inode);
  StripeWriter::Job whole{FileId::kBlocks, inode.generation(), {}, [this] {
                            return failure_ ? Status(*failure_) : usable();
                          }};
  // The write may arrive after this mount has died, and could then not be made again.
  whole.unless_newer = update.unfenced_in != inode.generation();
  whole.ahead = update.ahead;
  std::vector<Task<Status>> changes;
  for (BlockChange change : update.changes) {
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
  for (const auto& [log, number] : std::exchange(effects_.unsynced, {}))
    unsynced.add(FileId::kBlocks, log, number, id_, UnsyncedWrites::Part::kContent, sent);
  co_return written;
}

bool OpenFile::only_overwrites(const pb::Inode& inode, const Update& update) const {
  return update.sync && overwriting_ &&
         update.changes.size() < client_.settings().group_size() + kBlocksAtOnce &&
         update.size <= inode.size() && !update.times.atime &&
         same_time(update.times.mtime, inode.mtime()) &&
         !earlier(inode.ctime(), update.times.ctime) && !effects_.lengthened &&
         std::ranges::count(inode.writers(), client_.id()) > 0;
}

Task<Result<bool>> OpenFile::overwrite(const pb::Inode& inode, const Update& update) {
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

Task<> OpenFile::stop_overwriting() {
  if (!overwriting_) co_return;
  const Lock::Guard guard = co_await sending_lock_.exclusive();
  overwriting_ = false;
  // If this fails, other mounts only cache less.
  const auto from_version = co_await drop_writer(catalog_, id_, client_.id());
  if (!from_version || !*from_version) co_return;
  note_own_change(from_version->value_or(0));
  table_.on_written(id_, from_version->value_or(0));
}

Task<Status> OpenFile::change_block(const Blocks& blocks, BlockChange change, bool sync) {
  CO_TRY(usable());
  // Each of the others would wait as long.
  if (failure_) co_return *failure_;
  const Status changed = co_await blocks.change(std::move(change), effects_, sync);
  if (!changed) failure_ = changed.error();
  co_return changed;
}

Task<Result<OpenFile::InodeUpdate>> OpenFile::update_inode(Operation& operation,
                                                           const Update& update,
                                                           const pb::Inode& before) {
  uint64_t written = 0;
  for (const BlockChange& change : update.changes) written += change.bytes.size();
  InodeUpdate result;
  CO_TRY(usable());
  CO_LET(pb::Inode * inode, co_await operation.inode(id_));
  operation.transaction().use_reserve = true;
  if (inode->generation() != before.generation()) co_return result;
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
  result.from_version = inode->data_version();
  inode->set_data_version(inode->data_version() + 1);
  result.listed = std::ranges::count(inode->writers(), client_.id()) > 0;
  // The second sync within a tick will hardly be the last.
  if (!result.listed && update.sync && update.size <= inode->size() &&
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
  result.drops_carried = carried_ && !carried_->fits(*inode);
  if (carried_ && !result.drops_carried) set_owner_and_mode(*inode, carried_->changes);
  // Mounts that sync one file together would only recall each other.
  if (version_tells_content(*inode, client_.id())) operation.delegate(id_);
  operation.transaction().sync = update.sync;
  operation.mark_content();
  co_return result;
}

Task<Result<bool>> OpenFile::write_inode(Update& update, const pb::Inode& before) {
  CO_LET(const InodeUpdate result, co_await catalog_.run<InodeUpdate>([&](Operation& operation) {
    return update_inode(operation, update, before);
  }));
  if (result.overtakes) reached("append overtaken");
  update.has_overtaken |= result.overtakes;
  if (!result.from_version) co_return false;
  carried_.reset();
  if (result.drops_carried) {
    ++losses_;
    last_loss_ = {Code::kOutdated, "another mount has changed the file's owner or mode first"};
  }
  overwriting_ = result.listed && (overwriting_ || update.sync);
  effects_.growth = 0;
  effects_.lengthened = false;
  note_own_change(*result.from_version);
  table_.on_written(id_, *result.from_version);
  co_return true;
}

// What others did before the delegation is in the log before its grant, which this mount syncs.
Catalog::Freshness OpenFile::freshness_for_sync() const {
  return catalog_.delegations().holds(id_) ? Catalog::Freshness::kNow
                                           : Catalog::Freshness::kDurable;
}

Task<Status> OpenFile::sync() {
  const bool sends = !dirty_.empty();
  CO_TRY(co_await send(Purpose::kSync));
  CO_TRY(co_await catalog_.committer().drain());
  CO_TRY(co_await catalog_.unsynced().sync(FileId::kBlocks, id_));
  // Another mount may have changed or renamed it since this one last looked.
  CO_LET(const Inode inode,
         co_await catalog_.inode(id_, sends ? Catalog::Freshness::kAny : freshness_for_sync()));
  if (own_version_ != inode.data.data_version()) {
    // Others may have written it, and made the names that lead to it.
    CO_TRY(co_await Blocks(client_, id_, inode.data).sync());
    pb::Access request;
    request.mutable_sync();
    CO_TRY(co_await client_.broadcast(FileId::kNames, std::move(request)));
    own_version_ = inode.data.data_version();
  }
  co_return co_await catalog_.unsynced().sync(FileId::kNames);
}

}  // namespace lhrs

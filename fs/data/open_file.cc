#include "fs/data/open_file.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr Duration kSendAfter = 700ms;
constexpr uint64_t kBlocksWorthSending = 16;

}  // namespace

OpenFile::OpenFile(FileTable& table, InodeId id)
    : locking(table.catalog.client().runtime()),
      table_(table),
      catalog_(table.catalog),
      client_(catalog_.client()),
      id_(id),
      sending_lock_(client_.runtime()),
      ahead_(client_, table.stripes, id) {
  storer_.on_attributes_dropped = [this] {
    note_loss({Code::kOutdated, "another mount has changed the file's owner or mode first"});
  };
}

OpenFile::~OpenFile() {
  table_.dirty_weight -= weight_;
  if (!usable()) return;
  table_.files.erase(id_);
  table_.delegated.erase(id_);
  catalog_.quotas().release(id_);
}

void OpenFile::revoke() {
  table_.files.erase(id_);
  storer_.revoke();
  catalog_.quotas().release(id_);
  table_.on_lost(id_);
  if (has_unsent() || !sending_.empty()) catalog_.unsynced().note_given_up(id_);
  lock_owners.clear();
  drop_unsent();
}

void OpenFile::drop_unsent() {
  dirty_ = {};
  appender_.drop_buffered();
  table_.stripes.drop(ahead_.take(UINT64_MAX));
  weigh();
}

void OpenFile::weigh() {
  const uint64_t weight = dirty_.weight() + sending_.weight() + appender_.buffered().weight();
  table_.dirty_weight += weight - std::exchange(weight_, weight);
  table_.changed.notify();
}

void OpenFile::overlay(pb::Inode& inode) const {
  inode.set_size(
      std::max({inode.size(), dirty_.end(), sending_.end(), appender_.buffered().end()}));
  inode.set_allocated(inode.allocated() + weight_);
  if (times_) times_->apply(inode);
  storer_.carried().apply(inode);
}

bool OpenFile::carry_times(const pb::Timestamp& mtime, const std::optional<pb::Timestamp>& atime) {
  if (!has_unsent() || !sending_lock_.idle()) return false;
  times_ = {catalog_.now(), mtime, atime};
  return true;
}

bool OpenFile::carry_attributes(const AttributeChanges& changes) {
  if (dirty_.empty() || !appender_.empty() || !sending_lock_.idle() || !times_ ||
      !catalog_.delegations().holds(id_))
    return false;
  const auto inode = catalog_.cached_inode(id_);
  if (!inode || !storer_.carried().add(inode->data, changes)) return false;
  reached("attributes wait for the first writes");
  times_ = {catalog_.now(), changes.mtime.value_or(times_->mtime),
            changes.atime ? changes.atime : times_->atime};
  table_.delegated.insert(id_);
  return true;
}

Extents OpenFile::unsent(uint64_t from, uint64_t to) const {
  Extents extents;
  extents.add(appender_.buffered(), from, to);
  extents.add(sending_, from, to);
  extents.add(dirty_, from, to);
  return extents;
}

Task<Status> OpenFile::await_room() {
  const uint64_t most = FileTable::kMostDirty * client_.settings().block_size();
  const IoDeadline deadline = catalog_.deadline();
  // One file that cannot be sent must leave room for the others.
  const auto has_its_share = [&] {
    return ahead_.cut() ? weight_ >= most / 2 : dirty_.weight() >= most / 4;
  };
  while (!out_of_space_ && (table_.dirty_weight >= most || has_its_share())) {
    if (deadline.has_passed()) co_return unavailable("earlier writes cannot be sent");
    co_await table_.changed.wait(deadline.at());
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

std::optional<uint64_t> OpenFile::buffer_append(const Bytes& bytes) {
  if (!usable() || out_of_space_ || !dirty_.empty() || !sending_.empty() ||
      table_.dirty_weight >= FileTable::kMostDirty * client_.settings().block_size() ||
      (appender_.empty() && !sending_lock_.idle()))
    return std::nullopt;
  const auto offset = appender_.buffer(bytes);
  if (!offset) return offset;
  table_.delegated.insert(id_);
  note_buffered();
  return offset;
}

Task<Result<uint64_t>> OpenFile::append(Bytes bytes) {
  if (const auto offset = buffer_append(bytes)) co_return *offset;
  CO_TRY(co_await flush());
  if (const auto offset = buffer_append(bytes)) co_return *offset;
  CO_LET(const Lock::Guard guard, co_await await_turn());
  co_return co_await appender_.store(std::move(bytes));
}

Task<Status> OpenFile::clear(uint64_t from, uint64_t to, uint64_t size,
                             std::function<bool()> called_off) {
  CO_TRY(co_await flush());
  CO_LET(const Lock::Guard guard, co_await await_turn());
  if (called_off && called_off()) co_return posix(EINTR);
  CO_LET(const Inode inode, co_await catalog_.inode(id_, Catalog::Freshness::kNow));
  const Blocks blocks(client_, id_, inode.data);
  const BlockMap& map = blocks.map();
  FileUpdate update{{}, size, {catalog_.now()}};
  if (from < to) {
    CO_LET(const auto stored,
           co_await blocks.list_with_head(map.block_at(from), map.blocks_in(to)));
    for (const auto& [block, record] : stored) {
      const uint64_t start = map.start_of(block);
      const auto begin = static_cast<uint32_t>(std::max(from, start) - start);
      const auto end = static_cast<uint32_t>(std::min(to, map.start_of(block + 1)) - start);
      update.changes.push_back({block, begin, {}, end - begin});
    }
  }
  const Status stored = co_await storer_.store(std::move(update));
  if (!stored) storer_.give_up();
  co_return stored;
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

Task<Status> OpenFile::send_delegated() {
  co_return appender_.empty() && !carries_attributes() ? Ok{}
                                                       : co_await send_aside(Purpose::kBackground);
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

Task<Result<Lock::Guard>> OpenFile::await_turn() {
  const auto turn = [this]() -> Task<Result<Lock::Guard>> {
    co_return co_await sending_lock_.exclusive();
  };
  const auto outage = [this]() -> Task<Result<Lock::Guard>> {
    for (;; co_await table_.changed.wait()) {
      if (storer_.has_shut_gate()) CO_TRY(co_await catalog_.committer().drain());
    }
  };
  if (sending_lock_.idle() || !catalog_.committer().writes_back) co_return co_await turn();
  std::vector<Task<Result<Lock::Guard>>> endings;
  endings.push_back(turn());
  endings.push_back(outage());
  co_return co_await first_of(client_.runtime(), std::move(endings));
}

Task<Status> OpenFile::send(Purpose purpose) {
  const auto guard = co_await await_turn();
  if (!guard && has_unsent() && !note_outcome(guard.error(), purpose)) drop_unsent();
  CO_TRY(guard);
  CO_TRY(usable());
  const Status appended = appender_.empty() ? Ok{} : co_await send_appends(purpose);
  // Writes that came after appends must not land before them.
  if (!appended && !appender_.empty()) co_return appended;
  const Status written =
      dirty_.empty() || !appender_.empty() ? Ok{} : co_await send_writes(purpose);
  if (!has_unsent()) times_.reset();
  co_return appended ? written : appended;
}

Task<Status> OpenFile::send_appends(Purpose purpose) {
  for (const uint64_t end = appender_.buffered().end();
       !appender_.empty() && (appender_.begin() < end || !dirty_.empty());) {
    const Status stored =
        co_await appender_.store_buffered(times_.value_or(FileTimes{catalog_.now()}));
    // A second claim could leave a hole where the first has landed.
    const bool may_repeat = !stored.is_in_doubt() || appender_.has_claim();
    if (note_outcome(stored, may_repeat ? purpose : Purpose::kFlush)) co_return stored;
    if (!stored) appender_.drop_buffered();
    weigh();
    CO_TRY(stored);
  }
  co_return Ok{};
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
  const FileTimes times = times_.value_or(FileTimes{catalog_.now()});
  if (times_) times_->atime.reset();
  weigh();
  const StripeStager::Ahead ahead = ahead_.take(sending_.end());
  FileUpdate update{.changes = sending_.changes(block_size),
                    .size = sending_.end(),
                    .times = times,
                    .sync = purpose == Purpose::kSync,
                    .ahead = ahead};
  const auto note_queued = [this] {
    ++queued_;
    table_.changed.notify();
  };
  const Status stored =
      co_await (purpose == Purpose::kQueue ? storer_.store_in_queue(std::move(update), note_queued)
                                           : storer_.store(std::move(update)));
  table_.stripes.drop(ahead);
  if (note_outcome(stored, purpose)) {
    sending_.add(dirty_);
    dirty_ = sending_;
  }
  sending_ = {};
  weigh();
  if (carries_attributes() && dirty_.empty() && !stored.is(Code::kUnavailable))
    co_await storer_.store_carried();
  co_return stored;
}

bool OpenFile::note_outcome(const Status& stored, Purpose purpose) {
  // Nobody can be told of a failure in the background.
  const bool may_pass = stored.is(Code::kUnavailable) || stored.is(Code::kNoSpace);
  const bool keep = may_pass && purpose == Purpose::kBackground && usable();
  out_of_space_ = keep && stored.is(Code::kNoSpace);
  if (!keep && !stored) {
    catalog_.unsynced().note_given_up(id_);
    storer_.give_up();
    note_loss(stored.error());
  }
  return keep;
}

void OpenFile::note_loss(Error error) {
  ++losses_;
  last_loss_ = std::move(error);
}

Task<> OpenFile::stop_overwriting() {
  if (!storer_.is_overwriting()) co_return;
  const Lock::Guard guard = co_await sending_lock_.exclusive();
  co_await storer_.stop_overwriting();
}

Task<Status> OpenFile::sync() {
  const bool sends = !dirty_.empty();
  CO_TRY(co_await send(Purpose::kSync));
  co_return co_await storer_.sync(sends);
}

}  // namespace lhrs

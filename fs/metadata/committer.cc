#include "fs/metadata/committer.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// The writes of an operation with more would make the queue's requests too long.
constexpr size_t kLongestQueuedValue = 8 * kKiB;
constexpr Duration kLongestCourtesy = 100ms;

bool makes_inode(const Transaction& transaction, InodeId id) {
  const auto item = transaction.items.find(inode_key(id));
  return item != transaction.items.end() && !item->second.read.stored && item->second.written;
}

}  // namespace

Committer::Committer(Client& client, Transactor& transactor, RecordCache& cache,
                     UnsyncedWrites& unsynced, Delegations& delegations)
    : client_(client),
      runtime_(client.runtime()),
      transactor_(transactor),
      cache_(cache),
      unsynced_(unsynced),
      delegations_(delegations),
      queue_(runtime_) {
  queue_.send = [this](const Commit& commit) { return send_queued(commit); };
  queue_.on_dropped = [this](const Commit& commit) { note_dropped(commit); };
}

std::optional<Version> Committer::certain(const Key& key) {
  if (kind_of(key) != Kind::kInode && kind_of(key) != Kind::kEntry) return std::nullopt;
  const InodeId owner{owner_of(key)};
  if (!delegations_.holds(owner)) return std::nullopt;
  if (const Version* queued = queue_.find(key.name)) return *queued;
  const RecordCache::Cached* cached = cache_.find(key.name);
  if (cached != nullptr && !cached->version.has_intent && delegations_.covers(owner, cached->tick))
    return cached->version;
  if (kind_of(key) == Kind::kEntry && delegations_.lacks(key)) return Version{key};
  return std::nullopt;
}

Result<bool> Committer::may_queue(const Commit& commit) {
  const Transaction& transaction = commit.transaction;
  if (!commit.may_wait || transaction.sync) return false;
  for (const auto& [key, item] : transaction.items) {
    // Its inode guards it.
    if (kind_of(key) == Kind::kHead || (kind_of(key) == Kind::kTrash && !item.checked)) continue;
    if (kind_of(key) == Kind::kTrash) return false;
    const InodeId owner{owner_of(key)};
    const auto has_it = [&key](const Transaction* other) { return other->items.contains(key); };
    if (key.hash != transaction.items.begin()->first.hash ||
        std::ranges::any_of(under_way_, has_it) ||
        (item.written && item.written->stored.value_or("").size() > kLongestQueuedValue))
      return false;
    // Its directory is among the others.
    if (makes_inode(transaction, owner) && transaction.items.size() > 1) continue;
    if (!delegations_.may_buffer(owner)) return false;
    // The inode tells which attributes there are, and a job may be written twice.
    if (!item.read.stored &&
        (kind_of(key) == Kind::kAttribute || kind_of(key) == Kind::kReclaimJob))
      continue;
    const auto now = certain(key);
    if (!now) return false;
    if (now->stored != item.read.stored) return Error{Code::kConflict, "the record has changed"};
  }
  return true;
}

void Committer::note_written(const Transaction& transaction, Delegations::Ticks ticks) {
  // A directory before its entries.
  for (const Kind kind : {Kind::kInode, Kind::kEntry}) {
    for (const auto& [key, item] : transaction.items) {
      // What is still queued for the record has been noted, and comes later.
      if (kind_of(key) == kind && queue_.find(key.name) == nullptr &&
          (item.written || item.read.content))
        delegations_.note_written(item.written.value_or(item.read), !item.read.stored, ticks);
    }
  }
}

void Committer::enqueue(Commit commit) {
  reached("operation queued");
  const uint64_t tick = cache_.moment(runtime_.now()).tick;
  for (const Kind kind : {Kind::kInode, Kind::kEntry}) {
    for (const auto& [key, item] : commit.transaction.items) {
      if (kind_of(key) == kind && item.written)
        delegations_.note_written(*item.written, !item.read.stored, {tick, tick});
    }
  }
  delegations_.count_names(commit.transaction);
  for (auto& [key, item] : commit.transaction.items)
    item.checked &= kind_of(key) != Kind::kReclaimJob;
  queue_.add(std::move(commit));
}

Task<Status> Committer::commit(Commit commit) {
  const auto may_go_on = [&, drops = queue_.drops()]() -> Status {
    const auto is_entry = [](const auto& item) { return kind_of(item.first) == Kind::kEntry; };
    if (std::ranges::any_of(commit.transaction.items, is_entry)) TRY(queue_.admit_change());
    if (queue_.drops() == drops) return Ok{};
    return Error{Code::kOutdated, "earlier operations could not be written back"};
  };
  if (writes_back && commit.may_wait) {
    if (!co_await queue_.await_room(runtime_.now() + client_.io_timeout()))
      co_return unavailable("earlier operations cannot be written back");
    CO_TRY(may_go_on());
    CO_LET(const bool queues, may_queue(commit));
    if (queues) {
      enqueue(std::move(commit));
      co_return Ok{};
    }
  }
  const Finally leave([this, own = under_way_.insert(under_way_.end(), &commit.transaction)] {
    under_way_.erase(own);
  });
  CO_TRY(co_await drain());
  if (writes_back) CO_TRY(may_go_on());
  const Time start = runtime_.now();
  CO_TRY(co_await send(commit));
  delegations_.count_names(commit.transaction);
  if (gives_way(commit.transaction))
    co_await runtime_.sleep(std::min(runtime_.now() - start, kLongestCourtesy));
  co_return Ok{};
}

// Another mount must read an inode again before it can change it, and would never get in between
// the writes of one that has it cached.
bool Committer::gives_way(const Transaction& transaction) {
  constexpr uint64_t kCommitsPerPause = 16;
  const auto is_shared = [this](const auto& item) {
    return kind_of(item.first) == Kind::kInode && item.second.written &&
           delegations_.contention().is_shared(InodeId{owner_of(item.first)});
  };
  return std::ranges::any_of(transaction.items, is_shared) &&
         runtime_.random() % kCommitsPerPause == 0;
}

Task<Status> Committer::send(const Commit& commit) {
  const RecordCache::Moment sent = cache_.moment(runtime_.now());
  const UnsyncedWrites::Moment begun = unsynced_.moment();
  // A write that was cancelled or has timed out may yet arrive, behind the back of the cache.
  bool in_doubt = true;
  const Finally distrust([&] {
    if (in_doubt) delegations_.term().end();
  });
  const auto written = co_await transactor_.commit(commit.transaction);
  in_doubt = written.is(Code::kUnavailable);
  if (written.is(Code::kConflict)) co_return written.error();
  for (const auto& [key, item] : commit.transaction.items) {
    if (kind_of(key) == Kind::kHead) continue;
    if (written) {
      cache_.remember(item.written.value_or(item.read), sent);
    } else {
      cache_.forget(key.name);
    }
  }
  CO_TRY(written);
  note_written(commit.transaction, {sent.tick, cache_.moment(runtime_.now()).tick});
  if (const auto& rollbacks = written->synced) {
    unsynced_.settle(FileId::kNames, written->log.bucket, *rollbacks, begun);
    co_return Ok{};
  }
  for (const auto& [id, part] : commit.subjects)
    unsynced_.add(FileId::kNames, written->log, written->mark, id, part, begun);
  co_return Ok{};
}

// Nobody can be told of a failure now, so it outlasts an outage.
Task<Status> Committer::send_queued(const Commit& commit) {
  Status sent = co_await send(commit);
  for (bool in_doubt = false; sent.is(Code::kUnavailable);) {
    in_doubt |= sent.is_in_doubt();
    co_await runtime_.sleep(100ms);
    sent = co_await send(commit);
    if (!in_doubt || !sent.is(Code::kConflict)) continue;
    const auto landed = co_await has_landed(commit.transaction);
    if (!landed || *landed) sent = landed ? Status(Ok{}) : landed.error();
  }
  if (!sent) delegations_.term().end();
  for (const auto& [key, item] : commit.transaction.items) {
    if (sent && kind_of(key) == Kind::kReclaimJob && on_late_job)
      on_late_job(InodeId{owner_of(key)});
  }
  co_return sent;
}

Task<Result<bool>> Committer::has_landed(const Transaction& transaction) {
  for (const auto& [key, item] : transaction.items) {
    if (!item.written || !item.checked) continue;
    CO_LET(const Version now, co_await transactor_.get(key, true));
    if (now.stored != item.written->stored) co_return false;
  }
  co_return true;
}

void Committer::note_dropped(const Commit& commit) {
  delegations_.term().end();
  for (const auto& [key, item] : commit.transaction.items) cache_.forget(key.name);
  for (const auto& [id, part] : commit.subjects) unsynced_.note_dropped(id, part);
}

}  // namespace lhrs

#include "server/schemes/lhg/parity_updater.h"

#include "common/runtime/coverage.h"
#include "server/schemes/lhg/rank_history.h"

namespace lhrs {
namespace {

// Changes of one record within this time reach the parity as one.
constexpr Duration kGatherFor = 100ms;
constexpr Duration kPauseAfterFailure = 100ms;
constexpr size_t kRanksAtOnce = 16;
constexpr int kMostRanksPerRelease = 256;

}  // namespace

ParityUpdater::ParityUpdater(const GroupingNode& node, Peers& peers, Replicator& replicator,
                             uint32_t column)
    : node_(node),
      peers_(peers),
      replicator_(replicator),
      column_(column),
      file_(peers.context().client, true),
      delivered_(peers.shard().column(column).stable) {
  replicator_.keep_log_after(delivered_);
}

void ParityUpdater::start(Scope& scope) {
  scope.spawn(keep_delivering());
  scope.spawn(keep_releasing());
}

Task<Status> ParityUpdater::drain() {
  wanted_ = replicator_.last_stable();
  replicator_.progress().notify();
  for (uint64_t before = updates_; !co_await replicator_.progress().until(
           [this] { return delivered_ >= wanted_; }, peers_.patience());) {
    if (std::exchange(before, updates_) == updates_)
      co_return unavailable("the parity file does not answer");
  }
  co_return Ok{};
}

Task<> ParityUpdater::keep_delivering() {
  Runtime& runtime = peers_.runtime();
  Signal& progress = replicator_.progress();
  for (;;) {
    co_await progress.until([this] { return replicator_.last_stable() > delivered_; });
    co_await progress.until([this] { return wanted_ > delivered_ || replicator_.log_is_filling(); },
                            runtime.now() + kGatherFor);
    const DeltaNumber through = replicator_.last_stable();
    std::set<Rank> ranks;
    std::map<Rank, uint64_t> freed;
    for (DeltaNumber number = delivered_ + 1; number <= through; ++number) {
      const Delta delta = peers_.shard().column(column_).log.read(number);
      for (const pb::CellChange& change : delta.message.changes()) {
        if (!change.moved()) ranks.insert(Rank{change.rank()});
        if (change.has_frees()) freed[Rank{change.rank()}] = change.frees();
      }
    }
    if (node_.bypasses_parity()) {
      reached("parity left behind");
      skipped_ = through;
    } else if (!co_await deliver(std::move(ranks), through)) {
      co_await runtime.sleep(kPauseAfterFailure);
      continue;
    }
    freed_.merge(freed);
    delivered_ = through;
    replicator_.keep_log_after(through);
  }
}

Task<Status> ParityUpdater::deliver(std::set<Rank> ranks, DeltaNumber through) {
  const auto work = [&]() -> Task<Status> {
    while (!ranks.empty()) {
      const Status done = co_await update_parity(ranks.extract(ranks.begin()).value(), through);
      if (!done) {
        ranks.clear();
        co_return done;
      }
      ++updates_;
    }
    co_return Ok{};
  };
  std::vector<Task<Status>> workers;
  while (workers.size() < std::min(ranks.size(), kRanksAtOnce)) workers.push_back(work());
  std::vector<Task<Status>> endings;
  endings.push_back(all_ok(peers_.runtime(), std::move(workers)));
  endings.push_back(await_bypass());
  co_return co_await first_of(peers_.runtime(), std::move(endings));
}

Task<Status> ParityUpdater::await_bypass() {
  while (!node_.bypasses_parity()) co_await peers_.runtime().sleep(kPauseAfterFailure);
  co_return unavailable("the parity file is away");
}

// The parity may have any version, since an earlier leader may have got further than its log says.
Task<Status> ParityUpdater::update_parity(Rank rank, DeltaNumber through) {
  const Shard& shard = peers_.shard();
  CO_LET(const ParityRecord seen, co_await file_.read(rank));
  // Whatever a later leader delivers now comes after that, and makes the change below fail.
  CO_TRY(co_await replicator_.readable());
  const RankHistory history(shard, column_, rank, skipped_);
  const pb::Stamp& listed = seen.members[column_].stamp;
  const pb::Cell& cell = history.cell_after(through);
  // A record that a split has taken since was delivered before, and its rank may be another's.
  if (history.came_after(listed, through) ||
      (cell.has_key() ? !shard.owns(column_, cell.key().hash()) : !history.has(listed)))
    co_return Ok{};

  if (auto difference = history.since(listed, through)) {
    const Status changed =
        co_await file_.change(rank, seen, column_, {cell.key().hash(), cell.stamp()},
                              difference->offset, std::move(difference->bytes));
    if (!changed.is(Code::kDamaged)) co_return changed;
  }
  Candidates own;
  if (cell.has_key()) own[column_] = cell.key().hash();
  // A stand-in has nothing but this parity to read its record from.
  const auto without = shard.is_parity() ? std::optional(column_) : std::nullopt;
  CO_TRY(co_await file_.encode(rank, std::move(own), without));
  co_return Ok{};
}

// A rank that is forgotten here, when the epoch ends, is only never used again.
Task<> ParityUpdater::keep_releasing() {
  for (;;) {
    co_await replicator_.progress().until([this] { return !freed_.empty(); });
    const uint32_t origin = origin_of(freed_.begin()->first);
    pb::Access request;
    request.set_file(raw(FileId::kBlocks));
    request.set_hash(origin * peers_.group_size() + column_);
    auto& entries = *request.mutable_release()->mutable_entries();
    for (const auto& [rank, hash] : freed_) {
      if (origin_of(rank) != origin) continue;
      pb::Release::Entry& entry = *entries.Add();
      entry.set_rank(raw(rank));
      entry.set_hash(hash);
      if (entries.size() == kMostRanksPerRelease) break;
    }
    if (co_await peers_.context().client.access(request)) {
      for (const pb::Release::Entry& entry : entries) freed_.erase(Rank{entry.rank()});
    } else {
      co_await peers_.runtime().sleep(kPauseAfterFailure);
    }
  }
}

}  // namespace lhrs

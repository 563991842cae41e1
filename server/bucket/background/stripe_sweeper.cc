#include "server/bucket/background/stripe_sweeper.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr Duration kSweepEvery = 500ms;
// A disk may have room again, or the rest of such a stripe may have died.
constexpr Duration kSweepPostponedEvery = 10s;
// The other records of a stripe mostly die as well, and then none has to be read.
constexpr Duration kTimeForNeighbours = 3s;
constexpr size_t kSweepsAtOnce = 8;

}  // namespace

bool StripeSweeper::is_older(const pb::Cell& cell, Duration age) const {
  const DeltaNumber number{cell.stamp().epoch() == peers_.view().epoch() ? cell.stamp().number()
                                                                         : 0};
  const auto first =
      std::ranges::lower_bound(sweeps_, number, {}, [](const auto& sweep) { return sweep.second; });
  return first != sweeps_.end() && first->first + age <= peers_.runtime().now();
}

// The buckets of a group give their records away in turn, and a stripe's records go together.
bool StripeSweeper::neighbours_send_next() const {
  const GroupId group = id_of(peers_.view().group());
  const pb::FileState& file = peers_.context().map.file(group.file);
  if (!file.has_sender() || group_at(group.file, file.sender()) != group ||
      leader_.replicator().full())
    return false;
  const bool merges = file.sender().bucket() > file.receiver().bucket();
  return file.sender().bucket() % group.size != (merges ? 0 : group.size - 1);
}

Task<> StripeSweeper::run() {
  Runtime& runtime = peers_.runtime();
  for (;;) {
    co_await leader_.cleanup_due().until([this] { return hidden() > 0; });
    co_await leader_.cleanup_due().until([this] { return hidden() > postponed_; },
                                         runtime.now() + kSweepPostponedEvery);
    co_await runtime.sleep(kSweepEvery);
    const Duration memory = std::max(runtime.limits().time_to_publish, kTimeForNeighbours);
    while (sweeps_.size() > 1 && sweeps_[1].first + memory <= runtime.now()) sweeps_.pop_front();
    sweeps_.emplace_back(runtime.now(), leader_.replicator().applied());
    if (neighbours_send_next()) spare_dead_until_ = runtime.now() + kTimeForNeighbours;
    if (const auto sorted_at = leader_.staged().take_sorted_at())
      spare_dead_until_ = std::max(spare_dead_until_, *sorted_at + kTimeForNeighbours);
    leader_.staged().expire_clones(runtime.now());
    given_up_ = leader_.staged().take_given_up();
    postponed_ = co_await sweep_all();
  }
}

// Each search for void stripes waits for a sync of the group, which several can share.
Task<int64_t> StripeSweeper::sweep_all() {
  Runtime& runtime = peers_.runtime();
  int64_t postponed = 0;
  for (Rank from{};; co_await runtime.yield()) {
    std::vector<Task<Result<int64_t>>> sweeps;
    while (sweeps.size() < kSweepsAtOnce) {
      std::vector<Rank> ranks =
          peers_.shard().hidden(leader_.number(), from, runtime.limits().ranks_per_slice);
      if (ranks.empty()) break;
      from = Rank{raw(ranks.back()) + 1};
      sweeps.push_back(sweep(std::move(ranks)));
    }
    if (sweeps.empty()) co_return postponed;
    for (const Result<int64_t>& left : co_await all(runtime, std::move(sweeps))) {
      if (!left) co_return postponed;
      postponed += *left;
    }
  }
}

Task<Result<int64_t>> StripeSweeper::sweep(std::vector<Rank> ranks) {
  std::vector<Rank> due;
  std::vector<Rank> outlived;  // dead for so long that the rest of the stripe is likely to live on
  std::set<Rank> emptied;
  for (const Rank rank : ranks) {
    if (leader_.staged().is_clone(rank)) continue;
    const pb::Cell cell = leader_.reader().at(rank).cell;
    const bool dead = cell.state() == pb::Cell::DEAD;
    if (dead || cell.stamp().epoch() != peers_.view().epoch() || given_up_.contains(rank) ||
        is_older(cell, peers_.runtime().limits().time_to_publish))
      due.push_back(rank);
    if (!dead) continue;
    if (cell.length() == 0) emptied.insert(rank);
    if (cell.length() == 0 ||
        (is_older(cell, kTimeForNeighbours) && peers_.runtime().now() >= spare_dead_until_))
      outlived.push_back(rank);
  }
  if (due.empty()) co_return 0;
  CO_LET(const std::set<Rank> void_ranks, co_await scheme_.find_void(due));
  std::erase_if(outlived, [&](Rank rank) { return void_ranks.contains(rank); });
  CO_LET(const CompactionResult left, co_await request_compaction(leader_, std::move(outlived)));
  std::erase_if(due,
                [&](Rank rank) { return emptied.contains(rank) && left.postponed.contains(rank); });
  CO_TRY(co_await endangered_.remove_from(due));
  const bool more = ranks.size() == peers_.runtime().limits().ranks_per_slice;
  while (!due.empty())
    CO_TRY(co_await peers_.context().throttle.run(sweep_slice(due, void_ranks, left)));
  // The next search for void stripes waits until this is stable, which is late unless asked for.
  if (more && !void_ranks.empty())
    CO_TRY(co_await leader_.replicator().stable(leader_.replicator().applied()));
  co_return std::ssize(left.postponed);
}

Task<Result<uint64_t>> StripeSweeper::sweep_slice(std::vector<Rank>& ranks,
                                                  const std::set<Rank>& void_ranks,
                                                  const CompactionResult& left) {
  CO_LET(Lock::Guard guard, co_await leader_.enter(true));
  DeltaBuilder builder = leader_.new_delta();
  uint64_t bytes = 0;
  for (; !ranks.empty() && bytes < peers_.shard().store().ranks().largest_record();
       ranks.pop_back()) {
    const Located record = leader_.reader().at(ranks.back());
    if (record.cell.state() == pb::Cell::STAGED) {
      reached("unpublished stripe given up");
      builder.mark_dead(record);
    } else if (record.cell.state() != pb::Cell::DEAD) {
      continue;
    } else if (void_ranks.contains(record.rank)) {
      reached("void stripe dropped");
      CO_TRY(co_await builder.purge(record, true));
    } else if (left.dense.contains(record.rank)) {
      reached("dead cell taken out of its stripe");
      CO_TRY(co_await builder.purge(record, false));
      bytes += record.cell.length();
    } else if (left.postponed.contains(record.rank)) {
      reached("compaction of a stripe postponed");
      CO_TRY(co_await builder.purge_bytes(record));
      bytes += record.cell.length();
    }
  }
  if (!builder.delta.message.changes().empty()) leader_.submit(builder);
  CO_TRY(co_await leader_.await_commit(std::move(guard), false));
  co_return 0;
}

}  // namespace lhrs

#include "server/bucket/background/cleaner.h"

#include "common/runtime/coverage.h"
#include "server/store/cache/cold_reads.h"

namespace lhrs {
namespace {

// A record that is moved while its neighbours are being deleted is likely to be deleted next.
constexpr Duration kQuietBeforeCompacting = 500ms;

}  // namespace

bool Cleaner::has_gaps() const {
  return !peers_.shard().movable_ranks(leader_.number(), 1).empty();
}

// An absent member's copy is all that could repair a record that has rotted, and only at its rank.
bool Cleaner::may_compact() const {
  return peers_.all_present() && !leader_.state().salvaging() &&
         peers_.runtime().now() >= leader_.last_removal() + kQuietBeforeCompacting;
}

bool Cleaner::expects_split() const {
  return step_seen_ != last_step() &&
         std::cmp_greater(leader_.column().record.data_bytes(),
                          peers_.context().map.settings().bucket_size());
}

// While its file keeps splitting, a bucket that is too full would move records that then leave.
Task<> Cleaner::await_split() {
  reached("compaction waits for a split");
  Runtime& runtime = peers_.runtime();
  const auto has_split = [this] { return leader_.state().leftovers(); };
  awaits_split_ = true;
  while (expects_split() && !has_split()) {
    step_seen_ = last_step();
    co_await leader_.cleanup_due().until(has_split,
                                         runtime.now() + runtime.limits().quiet_before_merging);
  }
  awaits_split_ = false;
  peers_.context().active_members.insert(id_of(peers_.view().group()));
}

Task<> Cleaner::run() {
  for (;;) {
    co_await leader_.cleanup_due().until(
        [this] { return leader_.state().leftovers() || has_gaps(); });
    Status done = unavailable("not yet");
    if (leader_.state().leftovers()) {
      done = co_await drop_leftovers();
    } else if (peers_.all_present() && expects_split()) {
      co_await await_split();
      continue;
    } else if (may_compact()) {
      done = co_await peers_.context().throttle.run(compact_slice());
    }
    const bool waits_for_members =
        !peers_.all_present() && (!leader_.state().leftovers() || !endangered_.known().empty());
    co_await peers_.runtime().sleep(waits_for_members ? 1s : done ? 0ms : 100ms);
  }
}

Task<Status> Cleaner::drop_leftovers() {
  const uint64_t round = leader_.leftover_round();
  std::string cursor;
  for (bool more = true; more; co_await peers_.runtime().yield()) {
    CO_TRY(co_await peers_.context().throttle.run(drop_slice(cursor, round, more)));
  }
  co_return Ok{};
}

Task<Result<uint64_t>> Cleaner::drop_slice(std::string& cursor, uint64_t round, bool& more) {
  co_await prefetch_names(peers_.shard(), leader_.number(), cursor,
                          peers_.runtime().limits().records_per_cleanup);
  CO_LET(Lock::Guard guard, co_await leader_.enter(true));
  more = false;
  if (leader_.leftover_round() != round) co_return 0;
  std::vector<Rank> ranks;
  size_t seen = 0;
  uint64_t bytes = 0;
  peers_.shard().list(leader_.number(), std::string(cursor), "",
                      [&](std::string_view name, Rank rank) {
                        cursor = name;
                        more = seen++ == peers_.runtime().limits().records_per_cleanup ||
                               bytes >= peers_.shard().store().ranks().largest_record();
                        if (const Located record = leader_.reader().at(rank);
                            !more && !leader_.owns(record.cell.key().hash())) {
                          bytes += leader_.has_closed(rank) ? 0 : record.cell.length();
                          ranks.push_back(rank);
                        }
                        return !more;
                      });
  DeltaBuilder builder = leader_.new_delta();
  CO_TRY(co_await endangered_.remove_from(ranks));
  for (const Rank rank : ranks) CO_TRY(co_await scheme_.disown(builder, leader_.reader().at(rank)));
  const auto is_leftover = [this](Rank rank) {
    const pb::Cell cell = leader_.reader().at(rank).cell;
    return is_live(cell) && !leader_.owns(cell.key().hash());
  };
  const bool ends = !more && std::ranges::none_of(endangered_.known(), is_leftover);
  if (ends) (*builder.delta.message.mutable_state() = leader_.state()).set_leftovers(false);
  if (ends || !ranks.empty()) leader_.submit(builder);
  CO_TRY(co_await leader_.await_commit(std::move(guard), false));
  co_return 0;
}

// 5.9: a record group costs as much parity when half of its cells are empty.
Task<Result<uint64_t>> Cleaner::compact_slice() {
  CO_LET(Lock::Guard guard, co_await leader_.enter(true));
  // A split may have come first, and what it has left must not get new ranks.
  if (leader_.state().leftovers()) co_return 0;
  DeltaBuilder builder = leader_.new_delta();
  uint64_t bytes = 0;
  for (const Rank rank : peers_.shard().movable_ranks(
           leader_.number(), peers_.runtime().limits().records_per_cleanup)) {
    const Located record = leader_.reader().at(rank);
    CO_TRY(co_await builder.move(record));
    // The copy that a split has made may have kept the old rank.
    if (leader_.on_change) leader_.on_change(record.cell.key().name());
    bytes += capacity_of(rank);
    if (bytes >= peers_.shard().store().ranks().largest_record() / 2) break;
  }
  reached("ranks compacted");
  if (bytes > 0) leader_.submit_moves(builder);
  CO_TRY(co_await leader_.await_commit(std::move(guard), false));
  co_return 0;
}

}  // namespace lhrs

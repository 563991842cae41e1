#include "server/bucket/snapshots/version_sweeper.h"

#include "common/coding/checksum.h"
#include "server/store/cache/cold_reads.h"

namespace lhrs {

void VersionSweeper::start(Scope& scope) {
  scope.spawn(follow_map());
  scope.spawn(keep_sweeping());
}

// A change that only adds a snapshot comes with its own cut.
bool VersionSweeper::is_behind_map() const {
  const pb::Eras& own = leader_.state().eras();
  const pb::Volume& volume = peers_.context().map.volume();
  return leader_.state().open() && volume.snapshots_version() > own.version() &&
         !std::ranges::includes(eras_of(volume).kept(), own.kept());
}

std::pair<uint64_t, uint64_t> VersionSweeper::round() const {
  const pb::Eras& eras = leader_.state().eras();
  // Only the loss of a snapshot can leave more to sweep. The sum then changes, also if that one was
  // taken during the pass.
  uint64_t sum = eras.current();
  for (const uint64_t era : eras.kept()) sum += hash_number(era);
  return {sum, leader_.state().shape().step_id()};
}

Task<> VersionSweeper::follow_map() {
  for (;;) {
    co_await peers_.context().map_changed.until([this] { return is_behind_map(); });
    if (!co_await adopt_map()) co_await peers_.runtime().sleep(1s);
  }
}

Task<Status> VersionSweeper::adopt_map() {
  CO_LET(Lock::Guard guard, co_await leader_.enter(true));
  leader_.submit(with_eras(leader_, eras_of(peers_.context().map.volume())));
  CO_TRY(co_await leader_.await_commit(std::move(guard), false));
  co_return Ok{};
}

Task<> VersionSweeper::keep_sweeping() {
  for (;;) {
    co_await leader_.cleanup_due().until([this] { return leader_.state().sweeps_versions(); });
    for (Pass pass{round()}; !pass.ended;) {
      const Status done = co_await peers_.context().throttle.run(sweep_slice(pass));
      co_await peers_.runtime().sleep(!done || (pass.ended && pass.spared) ? 1s : 0s);
    }
  }
}

Task<Result<uint64_t>> VersionSweeper::sweep_slice(Pass& pass) {
  const size_t most = peers_.runtime().limits().records_per_cleanup;
  co_await prefetch_names(peers_.shard(), leader_.number(), pass.cursor, most);
  CO_LET(Lock::Guard guard, co_await leader_.enter(true));
  std::vector<Rank> ranks;
  std::optional<std::string> next;
  size_t seen = 0;
  uint64_t bytes = 0;
  peers_.shard().list(
      leader_.number(), pass.cursor, prefix_end(std::string(kVersionPrefix)),
      [&](std::string_view name, Rank rank) {
        if (seen++ == most || bytes >= peers_.shard().store().ranks().largest_record()) {
          next = name;
          return false;
        }
        const pb::Cell cell = leader_.reader().at(rank).cell;
        if (leader_.owns(cell.key().hash()) &&
            !is_seen(leader_.state().eras(), cell.birth(), death_of(name))) {
          bytes += leader_.has_closed(rank) ? 0 : cell.length();
          ranks.push_back(rank);
        }
        return true;
      });
  const size_t due = ranks.size();
  CO_TRY(co_await endangered_.remove_from(ranks));
  pass.spared |= ranks.size() < due;
  DeltaBuilder builder = leader_.new_delta();
  for (const Rank rank : ranks) {
    reached("old version erased");
    const Located version = leader_.reader().at(rank);
    builder.names.push_back(version.cell.key().name());
    CO_TRY(co_await builder.erase(version));
  }
  pass.ended = !next;
  pass.cursor = next.value_or("");
  const bool is_clean = pass.ended && !pass.spared && pass.round == round();
  if (is_clean)
    (*builder.delta.message.mutable_state() = leader_.state()).set_sweeps_versions(false);
  if (is_clean || !ranks.empty()) leader_.submit(builder);
  CO_TRY(co_await leader_.await_commit(std::move(guard), false));
  co_return 0;
}

}  // namespace lhrs

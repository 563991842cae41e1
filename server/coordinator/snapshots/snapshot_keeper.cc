#include "server/coordinator/snapshots/snapshot_keeper.h"

#include <fmt/chrono.h>
#include <spdlog/spdlog.h>

#include "common/addressing/eras.h"
#include "common/addressing/features.h"

namespace lhrs {
namespace {

constexpr Duration kTimeToCut = 30s;

void drop_snapshots(pb::Volume& volume, const auto& is_meant) {
  auto& list = *volume.mutable_snapshots();
  list.erase(std::remove_if(list.begin(), list.end(), is_meant), list.end());
}

bool is_scheduled(const pb::Snapshot& snapshot) {
  return snapshot.scheduled() && is_listed(snapshot);
}

}  // namespace

void SnapshotKeeper::start(Scope& scope) {
  scope.spawn(keep_dropping());
  scope.spawn(keep_schedule());
}

Task<> SnapshotKeeper::change(ClusterState::VolumeChange edit) {
  return commit_rules(term_, [edit = std::move(edit)](pb::Volume& volume) {
    edit(volume);
    volume.set_snapshots_version(volume.version());
  });
}

Status SnapshotKeeper::check_new(const pb::Snapshot& wanted) const {
  TRY(check_feature(volume_, Feature::kSnapshots));
  TRY(check_label(wanted.name(), "snapshot"));
  if (find_snapshot(volume_, wanted.name()) != nullptr)
    return invalid("there is a snapshot " + quote(wanted.name()) +
                   " already; delete it, or choose another name");
  if (std::ranges::count_if(volume_.snapshots(), is_listed) >= kMostSnapshots)
    return invalid(fmt::format("a volume has {} snapshots at most; delete some", kMostSnapshots));
  return Ok{};
}

Task<Status> SnapshotKeeper::create(pb::Snapshot wanted) {
  const Lock::Guard guard = co_await cuts_.exclusive();
  if (find_snapshot(volume_, wanted.id()) != nullptr) co_return co_await await_published(term_);
  CO_TRY(check_new(wanted));
  if (volume_.has_restore())
    co_return invalid("a rollback or a receive is under way; try again once it has ended");
  co_return co_await take(std::move(wanted));
}

Task<Status> SnapshotKeeper::take(pb::Snapshot snapshot,
                                  std::function<void(pb::Volume&, uint64_t era)> also) {
  snapshot.set_state(pb::Snapshot::PENDING);
  uint64_t era = 0;
  const auto is_it = [&era](const pb::Snapshot& listed) { return listed.era() == era; };
  for (const Time deadline = term_.runtime.now() + kTimeToCut;;) {
    // Listed first, or a bucket that follows a later map would take it for deleted.
    snapshot.set_era(era = raw(term_.cluster.next_epoch()));
    co_await change([&](pb::Volume& volume) { *volume.add_snapshots() = snapshot; });
    // Only a coordinator that knows of it can have the buckets drop it again.
    Status done = co_await await_published(term_);
    if (done) done = co_await cut(term_, groups_, era, deadline);
    if (done) break;
    reached("era given up");
    co_await change([&](pb::Volume& volume) { drop_snapshots(volume, is_it); });
    if (term_.runtime.now() >= deadline) {
      co_return Error{Code::kConflict, "no snapshot can be taken now (" + done.error().message +
                                           "); see lhrsfs status"};
    }
  }
  if (snapshot.time() == 0) snapshot.set_time(term_.runtime.wall_time());
  snapshot.set_state(pb::Snapshot::READY);
  co_await change([&](pb::Volume& volume) {
    *std::ranges::find_if(*volume.mutable_snapshots(), is_it) = snapshot;
    if (also) also(volume, era);
  });
  reached("snapshot taken");
  if (is_listed(snapshot)) spdlog::info("took the snapshot {}", quote(snapshot.name()));
  co_return co_await await_published(term_);
}

void SnapshotKeeper::mark_deleted(pb::Volume& volume,
                                  const std::function<bool(const pb::Snapshot&)>& is_meant) {
  for (pb::Snapshot& snapshot : *volume.mutable_snapshots()) {
    if (!is_meant(snapshot)) continue;
    if (is_listed(snapshot)) spdlog::info("deleting the snapshot {}", quote(snapshot.name()));
    snapshot.set_state(pb::Snapshot::DELETING);
  }
}

Task<Status> SnapshotKeeper::remove(uint64_t id) {
  co_await change([id](pb::Volume& volume) {
    mark_deleted(volume, [id](const pb::Snapshot& snapshot) {
      return is_listed(snapshot) && snapshot.id() == id;
    });
  });
  co_return co_await await_published(term_);
}

bool SnapshotKeeper::is_abandoned(const pb::Snapshot& snapshot) const {
  return snapshot.state() == pb::Snapshot::DELETING ||
         (snapshot.state() == pb::Snapshot::PENDING &&
          term_of(Epoch{snapshot.era()}) < term_.cluster.term());
}

// A coordinator that gathers its state from the nodes must not bring back one that has lost
// records.
Task<> SnapshotKeeper::keep_dropping() {
  const auto is_due = [this](const pb::Snapshot& snapshot) { return is_abandoned(snapshot); };
  for (;;) {
    co_await term_.cluster.changed().until(
        [&] { return std::ranges::any_of(volume_.snapshots(), is_due); });
    // A node that joins meanwhile may know of a later state.
    std::set<std::pair<uint64_t, pb::Snapshot::State>> due;
    for (const pb::Snapshot& snapshot : volume_.snapshots()) {
      if (is_due(snapshot)) due.emplace(snapshot.era(), snapshot.state());
    }
    if (!co_await await_published(term_)) continue;
    co_await change([&](pb::Volume& volume) {
      drop_snapshots(volume, [&](const pb::Snapshot& gone) {
        return due.contains({gone.era(), gone.state()});
      });
    });
    term_.poller.hurry();
  }
}

Task<> SnapshotKeeper::keep_schedule() {
  const auto interval = [this] { return time_unless_off(volume_.settings().snapshot_every_ms()); };
  for (int64_t last = 0;; co_await term_.runtime.sleep(100ms)) {
    co_await term_.cluster.changed().until([&] { return interval() && !volume_.has_restore(); });
    co_await thin_out();
    const auto newest =
        std::find_if(volume_.snapshots().rbegin(), volume_.snapshots().rend(), is_scheduled);
    if (last == 0 && newest != volume_.snapshots().rend()) last = newest->time();
    const int64_t now = term_.runtime.wall_time();
    // The clock may have been set back.
    if (!interval() || Duration(std::abs(now - last)) < interval().value_or(0s)) continue;
    last = now;
    pb::Snapshot snapshot;
    snapshot.set_name(fmt::format("auto-{:%Y-%m-%d-%H%M%S}", fmt::gmtime(Duration(now) / 1s)));
    snapshot.set_id(term_.runtime.random() | 1);
    snapshot.set_scheduled(true);
    if (const Status taken = co_await create(std::move(snapshot)); !taken)
      spdlog::warn("a scheduled snapshot is left out: {}", taken.error().message);
    co_await thin_out();
  }
}

Task<> SnapshotKeeper::thin_out() {
  const auto excess = [](const pb::Volume& volume) {
    return std::ranges::count_if(volume.snapshots(), is_scheduled) -
           int64_t{snapshots_to_keep(volume.settings())};
  };
  if (excess(volume_) <= 0) co_return;
  co_await change([&](pb::Volume& volume) {
    int64_t left = excess(volume);
    mark_deleted(
        volume, [&](const pb::Snapshot& snapshot) { return is_scheduled(snapshot) && left-- > 0; });
  });
}

}  // namespace lhrs

#include "server/coordinator/snapshots/restore_guard.h"

#include <spdlog/spdlog.h>

#include "common/addressing/admission/authority.h"
#include "common/addressing/eras.h"
#include "common/addressing/features.h"

namespace lhrs {
namespace {

constexpr Duration kRestorerMayBeSilent = 8s;
constexpr size_t kRevertsAtOnce = 4;

// Returns how many records it has found changed.
Task<Result<uint64_t>> revert_file(Client& client, FileId file, uint64_t era) {
  constexpr uint32_t kRecordsPerPage = 16;
  uint64_t count = 0;
  pb::Read request;
  request.set_differs_from(era);
  request.set_length(0);
  request.set_limit(kRecordsPerPage);
  CO_TRY(co_await client.scan_slowly(
      file, std::move(request), [&](Found& found) -> Task<Result<bool>> {
        std::map<uint64_t, pb::Write> by_hash;
        for (const Record& record : found.records) {
          if (file == FileId::kNames && reader_of(to_message(record.key))) continue;
          pb::Change& change = *by_hash[record.key.hash].add_changes();
          change.set_kind(pb::Change::REVERT);
          *change.mutable_key() = to_message(record.key);
          change.set_birth(era);
          ++count;
        }
        std::vector<Task<Result<Written>>> writes;
        writes.reserve(by_hash.size());
        for (auto& [hash, write] : by_hash) {
          write.set_use_reserve(true);
          writes.push_back(client.write(file, hash, write, Parts(write.changes_size())));
        }
        CO_TRY(co_await all_ok(client.runtime(), std::move(writes), kRevertsAtOnce));
        co_return true;
      }));
  co_return count;
}

}  // namespace

Task<Status> RestoreGuard::serve(pb::RestoreStep request) {
  const uint64_t id = request.id();
  if (request.step() == pb::RestoreStep::BEGIN) co_return co_await begin(id);
  if (request.step() == pb::RestoreStep::FINISH) co_return co_await finish(std::move(request));
  if (request.step() == pb::RestoreStep::RENEW) {
    CO_TRY(check_running(id));
    trusted_until_ = term_.runtime.now() + kRestorerMayBeSilent;
    co_return Ok{};
  }
  if (check_running(id)) trusted_until_ = {};
  co_return co_await await_end(id);
}

Status RestoreGuard::check_running(uint64_t id) const {
  const pb::Restore& restore = volume_.restore();
  if (volume_.has_restore() && restore.id() == id && restore.state() == pb::Restore::RUNNING)
    return Ok{};
  return Error{Code::kRevoked,
               "the coordinator has not heard from this command in time, and undoes it"};
}

Task<> RestoreGuard::raise_barrier(uint64_t id, pb::Restore::State state) {
  return commit_rules(term_, [=, barrier = raw(term_.cluster.next_epoch())](pb::Volume& volume) {
    volume.mutable_restore()->set_id(id);
    volume.mutable_restore()->set_state(state);
    volume.set_barrier(barrier);
    volume.set_snapshots_version(volume.version());
  });
}

Task<Status> RestoreGuard::begin(uint64_t id) {
  const Lock::Guard guard = co_await snapshots_.cuts().exclusive();
  CO_TRY(check_feature(volume_, Feature::kSnapshots));
  if (volume_.has_restore() && !check_running(id))
    co_return invalid("another rollback or receive is under way; try again once it has ended");
  if (!volume_.has_restore()) co_await raise_barrier(id, pb::Restore::RUNNING);
  // No bucket may have a barrier that a later coordinator does not know.
  CO_TRY(co_await await_published(term_));
  if (volume_.restore().undo_era() == 0) {
    CO_TRY(co_await snapshots_.take(
        {}, [](pb::Volume& volume, uint64_t era) { volume.mutable_restore()->set_undo_era(era); }));
  }
  trusted_until_ = term_.runtime.now() + kRestorerMayBeSilent;
  co_return Ok{};
}

Task<Status> RestoreGuard::finish(pb::RestoreStep request) {
  const auto end = [id = request.id()](pb::Volume& volume, uint64_t /*era*/ = 0) {
    volume.mutable_restore()->set_state(pb::Restore::ENDED);
    volume.set_last_restored(id);
  };
  Lock::Guard guard = co_await snapshots_.cuts().exclusive();
  if (volume_.last_restored() != request.id()) {
    CO_TRY(check_running(request.id()));
    if (request.has_snapshot()) {
      CO_TRY(snapshots_.check_new(request.snapshot()));
      CO_TRY(co_await snapshots_.take(request.snapshot(), end));
    } else {
      co_await commit_rules(term_, end);
    }
    reached("restore finished");
  }
  guard.release();
  co_return co_await await_end(request.id());
}

Task<Status> RestoreGuard::await_end(uint64_t id) {
  constexpr Duration kPatience = 10s;
  if (co_await term_.cluster.changed().until([&] { return volume_.restore().id() != id; },
                                             term_.runtime.now() + kPatience))
    co_return Ok{};
  co_return unavailable("the coordinator is still ending the restore, and goes on by itself");
}

Task<> RestoreGuard::run() {
  trusted_until_ = term_.runtime.now() + kRestorerMayBeSilent;
  for (;; co_await term_.runtime.sleep(50ms)) {
    co_await term_.cluster.changed().until([this] { return volume_.has_restore(); });
    const Lock::Guard guard = co_await snapshots_.cuts().exclusive();
    const pb::Restore restore = volume_.restore();
    if (restore.state() == pb::Restore::RUNNING) {
      if (term_.runtime.now() < trusted_until_) continue;
      spdlog::warn("undoing a rollback or receive that has failed");
      co_await raise_barrier(restore.id(), pb::Restore::UNDOING);
    }
    const Status undone = restore.state() == pb::Restore::ENDED ? Ok{} : co_await undo();
    if (!undone || !co_await conclude()) co_await term_.runtime.sleep(1s);
  }
}

Task<Status> RestoreGuard::undo() {
  CO_TRY(co_await await_published(term_));
  if (const uint64_t era = volume_.restore().undo_era(); era != 0) {
    // Writes of the client that are still on their way must be refused from now on.
    CO_TRY(co_await cut(term_, groups_, raw(term_.cluster.next_epoch()), term_.runtime.now()));
    const std::unique_ptr<Client> client = make_client_();
    client->locator().learn(term_.map().changes_since(0));
    client->set_barrier(volume_.barrier());
    pb::Access sync;
    sync.mutable_sync();
    for (const FileId file : term_.map().files()) {
      // Only a look after a sync shows that no power cut has undone the last round.
      for (uint64_t changed = 1; changed > 0 && !holds_parity(file);) {
        CO_TRY(co_await client->broadcast(file, sync));
        CO_LET(changed, co_await revert_file(*client, file, era));
      }
    }
    reached("restore undone");
  }
  co_await commit_rules(
      term_, [](pb::Volume& volume) { volume.mutable_restore()->set_state(pb::Restore::ENDED); });
  co_return Ok{};
}

// A later coordinator that took it for running would undo what users write from now on.
Task<Status> RestoreGuard::conclude() {
  CO_TRY(co_await await_published(term_));
  co_await commit_rules(term_, [](pb::Volume& volume) {
    SnapshotKeeper::mark_deleted(
        volume, [](const pb::Snapshot& snapshot) { return snapshot.name().empty(); });
    volume.clear_restore();
  });
  term_.poller.hurry();
  co_return Ok{};
}

}  // namespace lhrs

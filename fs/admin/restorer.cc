#include "fs/admin/restorer.h"

#include "fs/admin/requests.h"
#include "fs/admin/stream_format.h"
#include "fs/lease/mount_watch.h"

namespace lhrs {
namespace {

constexpr size_t kRestoreWritesAtOnce = 32;
constexpr int kRecordsPerRestoreWrite = 128;
constexpr size_t kMostOpenBatches = 64;

uint64_t first_free_serial(std::string_view stored) {
  pb::Envelope envelope;
  pb::Serials serials;
  return parse(stored, envelope) && parse(envelope.current().value(), serials) &&
                 !serials.firsts().empty()
             ? serials.firsts(0)
             : 0;
}

}  // namespace

Task<Status> await_no_writers(Client& client) {
  // One that has been unmounted may renew once or twice more, while it syncs.
  constexpr uint64_t kRenewalsOfTheLiving = 3;
  Catalog catalog(client);
  MountWatch watch(catalog);
  Scope evicting;
  evicting.spawn(watch.run());
  std::map<uint64_t, uint64_t> first_seen;
  for (const Time deadline = client.runtime().now() + 3 * kMountTimeout;;
       co_await client.runtime().sleep(100ms)) {
    CO_LET(const auto leases, co_await catalog.records_under(volume_key(Kind::kLease)));
    bool any = false;
    for (const Version& version : leases) {
      const auto lease = value_or_empty<pb::MountLease>(version);
      if (lease.read_only()) continue;
      any = true;
      const uint64_t first =
          first_seen.try_emplace(owner_of(version.key), lease.renewals()).first->second;
      if (lease.renewals() >= first + kRenewalsOfTheLiving || client.runtime().now() >= deadline)
        co_return invalid(
            "the volume is mounted for writing; unmount it everywhere, or remount it with -o "
            "remount,ro");
    }
    if (!any) co_return Ok{};
  }
}

Task<Status> Restorer::ask(pb::RestoreStep::Step step, std::optional<pb::Snapshot> result) {
  pb::Request request;
  request.mutable_restore()->set_step(step);
  request.mutable_restore()->set_id(id_);
  if (result) *request.mutable_restore()->mutable_snapshot() = std::move(*result);
  return administer(client_, std::move(request));
}

Task<Status> Restorer::keep_renewing() {
  for (;;) {
    co_await runtime_.sleep(1s);
    const Status renewed = co_await ask(pb::RestoreStep::RENEW);
    if (!renewed.is(Code::kUnavailable)) CO_TRY(renewed);
  }
}

Task<Status> Restorer::run(std::function<Task<Status>()> work, std::optional<pb::Snapshot> result) {
  const pb::Volume& volume = client_.locator().map().volume();
  const auto all_of_it = [&]() -> Task<Status> {
    CO_TRY(co_await work());
    co_return co_await flush();
  };
  CO_TRY(co_await ask(pb::RestoreStep::BEGIN));
  Status done = unavailable("the coordinator has given the restore up");
  // Otherwise the barrier may be that of the undoing.
  if (volume.restore().id() == id_ && volume.restore().state() == pb::Restore::RUNNING) {
    before_ = volume.restore().undo_era();
    client_.set_barrier(volume.barrier());
    std::vector<Task<Status>> endings;
    endings.push_back(all_of_it());
    endings.push_back(keep_renewing());
    if (interruption) endings.push_back(interruption());
    done = co_await first_of(runtime_, std::move(endings));
  }
  writes_.cancel();
  if (done) done = co_await ask(pb::RestoreStep::FINISH, std::move(result));
  const Status undone = done ? Ok{} : co_await ask(pb::RestoreStep::UNDO);
  client_.pass_barrier();
  if (done || (undone && volume.last_restored() == id_)) co_return Ok{};
  Error error = done.error();
  error.in_doubt = !undone;
  error.message += undone ? ". Nothing was changed"
                          : ". The coordinator ends it, wholly or not at all; see lhrsfs status";
  co_return error;
}

Task<Result<bool>> Restorer::is_needed(FileId file, const Record& record) {
  if (file == FileId::kRecords &&
      std::cmp_less_equal(client_.locator().map().volume().files_size(), raw(file))) {
    pb::Request request;
    request.set_make_file(raw(file));
    CO_TRY(co_await administer(client_, std::move(request)));
  }
  if (file != FileId::kNames || kind_of(record.key) != Kind::kNextSerial) co_return true;
  // No inode number may be used twice, since snapshots and file handles keep them.
  pb::Read request;
  request.add_names(record.key.name);
  CO_LET(const Found found, co_await client_.read(file, record.key.hash, std::move(request)));
  const Bytes whole = Bytes::zeros(record.length);
  copy_overlap(record.bytes.span(), 0, whole.span(), 0);
  co_return first_free_serial(whole.text()) >
      (found.records.empty() ? 0 : first_free_serial(found.records.front().bytes.text()));
}

Task<Status> Restorer::put(FileId file, Record record) {
  CO_LET(const bool needed, co_await is_needed(file, record));
  if (!needed) co_return Ok{};
  if (on_progress) on_progress(record.length);
  const Place place(file, record.key.hash);
  Batch& batch = batches_[place];
  pb::Change& change = *batch.write.add_changes();
  change.set_kind(record.absent ? pb::Change::ERASE : pb::Change::PUT);
  *change.mutable_key() = to_message(record.key);
  change.set_tag(record.tag);
  change.set_length(record.absent ? 0 : record.length);
  batch.parts.push_back(record.absent ? Bytes() : std::move(record.bytes));
  // Only names share their hashes.
  if (file != FileId::kNames || batch.write.changes_size() >= kRecordsPerRestoreWrite ||
      total_size(batch.parts) >= client_.settings().block_size())
    co_return co_await start_writing(place);
  co_return batches_.size() > kMostOpenBatches ? co_await start_writing(batches_.begin()->first)
                                               : written_;
}

Task<Status> Restorer::start_writing(Place place) {
  Batch batch = std::move(batches_.extract(place).mapped());
  co_await room_.until([this] { return under_way_ < kRestoreWritesAtOnce; });
  if (written_) writes_.spawn(write(place, std::move(batch)));
  co_return written_;
}

// Synced, so that no power cut can take it unnoticed.
Task<> Restorer::write(Place place, Batch batch) {
  ++under_way_;
  batch.write.set_sync(true);
  batch.write.set_use_reserve(total_size(batch.parts) == 0);
  const auto written = co_await client_.write(place.first, place.second, std::move(batch.write),
                                              std::move(batch.parts));
  if (!written && written_) written_ = written.error();
  --under_way_;
  room_.notify();
}

Task<Status> Restorer::flush() {
  while (!batches_.empty()) CO_TRY(co_await start_writing(batches_.begin()->first));
  co_await room_.until([this] { return under_way_ == 0; });
  co_return written_;
}

Task<Status> Restorer::go_back_to(uint64_t era) {
  const auto restore = [&](FileId file, const Record& seen) -> Task<Status> {
    const bool is_lock = file == FileId::kNames && kind_of(seen.key) == Kind::kLocks;
    if (file == FileId::kNames && !is_sent(seen.key.name) && !is_lock) co_return Ok{};
    Record record = seen;
    record.absent |= era == 0 || is_lock;
    if (record.absent) record.length = 0;
    co_return co_await put(file, std::move(record));
  };
  CO_TRY(co_await (era == 0 ? visit_differences(client_, before_, 0, restore)
                            : visit_differences(client_, era, before_, restore)));
  co_return co_await flush();
}

Task<Status> roll_back(Restorer& restorer, const pb::Snapshot& snapshot) {
  return restorer.run([&restorer, era = snapshot.era()] { return restorer.go_back_to(era); });
}

}  // namespace lhrs

#include "fs/metadata/unsynced_writes.h"

#include <spdlog/spdlog.h>

#include <ranges>

#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// The nodes have mostly synced by themselves by then, so asking costs only a round trip.
constexpr Duration kSettleEvery = 3s;
// Every child process closes its copy of a descriptor, and must not wait out an outage for that.
constexpr Duration kCheckFor = 2s;
constexpr size_t kSyncsAtOnce = 64;

Error undone_writes() {
  return {Code::kOutdated, "writes that were not synced are lost; the mount's log says why"};
}

bool is_rolled_back(const LogEpoch& log, const LogMark& mark, const Rollbacks& rollbacks) {
  return log.epoch != Epoch{} && !rollbacks.empty() &&
         was_undone(make_site(log.bucket, log.group_size), log.epoch, mark, rollbacks);
}

}  // namespace

auto UnsyncedWrites::writes_of(const Writes& writes, InodeId id) {
  return std::ranges::subrange(writes.lower_bound({id}),
                               writes.lower_bound({InodeId{raw(id) + 1}}));
}

void UnsyncedWrites::add(FileId file, const LogEpoch& log, LogMark mark, InodeId id, Part part,
                         Moment sent) {
  Write& write = writes_[{file, log.bucket}]
                     .try_emplace({id, part, log}, LogMark(), 0, sent.failures)
                     .first->second;
  write.mark = std::max(write.mark, mark);
  write.added = ++ticks_;
  if (settler_.empty()) settler_.spawn(keep_settling());
}

void UnsyncedWrites::settle(FileId file, BucketId bucket, const Rollbacks& rollbacks, Moment sent) {
  const auto found = writes_.find({file, bucket});
  if (found == writes_.end()) return;
  Writes undone;
  std::erase_if(found->second, [&](const auto& entry) {
    if (!is_rolled_back(entry.first.log, entry.second.mark, rollbacks))
      return entry.second.added < sent.tick;
    undone.insert(entry);
    return true;
  });
  if (found->second.empty()) writes_.erase(found);
  for (const auto& [subject, write] : undone) {
    reached("write undone by a power cut");
    if (!losses_[subject.id].untold)
      spdlog::warn("a power cut of the nodes has undone changes of inode {}", raw(subject.id));
    note_loss(subject, write);
  }
}

void UnsyncedWrites::note_loss(const Subject& subject, const Write& write) {
  Loss& loss = losses_[subject.id];
  loss.untold = true;
  loss.content_untold |= subject.part == Part::kContent;
  loss.added = std::max(loss.added, write.added);
  loss.found = ++ticks_;
  if (on_undone) on_undone(subject.id);
}

Task<Status> UnsyncedWrites::sync_bucket(Place place, bool background) {
  const auto [file, bucket] = place;
  const Moment sent = moment();
  // As a hash, a bucket's number leads to that bucket or to the one that it has merged into. What a
  // bucket hands to another is on disk there, with its rollbacks.
  CO_LET(const Rollbacks rollbacks, co_await client_.sync_hash(file, raw(bucket), background));
  settle(file, bucket, rollbacks, sent);
  co_return Ok{};
}

Task<Status> UnsyncedWrites::sync_where(std::function<bool(FileId, const Writes&)> wanted,
                                        bool background) {
  std::vector<Task<Status>> syncs;
  for (const auto& [place, writes] : writes_) {
    if (wanted(place.first, writes)) syncs.push_back(sync_bucket(place, background));
  }
  co_return co_await all_ok(client_.runtime(), std::move(syncs), kSyncsAtOnce);
}

Task<Status> UnsyncedWrites::sync(InodeId id) {
  return sync_where([id](FileId, const Writes& writes) { return !writes_of(writes, id).empty(); },
                    false);
}

Task<Status> UnsyncedWrites::sync(FileId file, std::optional<InodeId> id) {
  return sync_where(
      [=](FileId other, const Writes& writes) {
        return other == file && (!id || !writes_of(writes, *id).empty());
      },
      false);
}

Task<Status> UnsyncedWrites::sync_all(bool background) {
  return sync_where([](FileId, const Writes&) { return true; }, background);
}

// Keeps the list short, and finds losses while the buckets still remember their rollbacks.
Task<> UnsyncedWrites::keep_settling() {
  while (!writes_.empty()) {
    co_await client_.runtime().sleep(kSettleEvery);
    std::ignore = co_await sync_all(true);
  }
}

UnsyncedWrites::Watch UnsyncedWrites::watch(InodeId id) {
  const auto loss = losses_.find(id);
  const uint64_t now = ++ticks_;
  return {id, now, loss != losses_.end() && loss->second.untold ? 0 : now};
}

Status UnsyncedWrites::report(Watch& watch) {
  const auto loss = losses_.find(watch.id);
  if (loss == losses_.end() || loss->second.found <= watch.told) return Ok{};
  watch.told = loss->second.found;
  loss->second.untold = loss->second.content_untold = false;
  return undone_writes();
}

Status UnsyncedWrites::report_content(InodeId id) {
  if (given_up_.erase(id) > 0) return Error{Code::kOutdated, "writes to the file were given up"};
  const auto loss = losses_.find(id);
  if (loss == losses_.end() || !std::exchange(loss->second.content_untold, false)) return Ok{};
  return undone_writes();
}

Task<Status> UnsyncedWrites::check(Watch watch) {
  const auto in_doubt = [&](const auto& entry) {
    return entry.second.added > watch.opened && entry.second.failures != client_.failures();
  };
  const auto is_due = [&](FileId, const Writes& writes) {
    return std::ranges::any_of(writes_of(writes, watch.id), in_doubt);
  };
  const auto give_up = [this]() -> Task<Status> {
    co_await client_.runtime().sleep(kCheckFor);
    co_return Ok{};
  };
  std::vector<Task<Status>> endings;
  endings.push_back(sync_where(is_due, false));
  endings.push_back(give_up());
  CO_TRY(co_await first_of(client_.runtime(), std::move(endings)));
  const auto loss = losses_.find(watch.id);
  if (loss != losses_.end() && loss->second.added > watch.opened && loss->second.found > watch.told)
    co_return undone_writes();
  co_return Ok{};
}

}  // namespace lhrs

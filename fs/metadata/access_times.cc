#include "fs/metadata/access_times.h"

#include "common/runtime/concurrency.h"

namespace lhrs {
namespace {

constexpr Duration kWriteTimesAfter = 500ms;
constexpr size_t kMostPendingTimes = 65536;
constexpr size_t kTimesPerWrite = 64;

}  // namespace

bool AccessClock::is_due(const pb::Inode& inode) const {
  if (rule_ != AccessTimes::kRelative) return rule_ == AccessTimes::kStrict;
  const pb::Timestamp yesterday =
      timestamp_of(catalog_.client().runtime().wall_time() - Duration(24h).count());
  const pb::Timestamp& atime = inode.atime();
  return !earlier(inode.mtime(), atime) || !earlier(inode.ctime(), atime) ||
         earlier(atime, yesterday);
}

bool AccessClock::note_read(const Inode& inode) {
  if (catalog_.read_only || !is_due(inode.data) || pending_.size() >= kMostPendingTimes)
    return false;
  pending_[inode.id] = {inode.data.atime(), catalog_.now()};
  if (writer_.empty()) writer_.spawn(keep_writing());
  return true;
}

void AccessClock::overlay(Inode& inode) const {
  const auto found = pending_.find(inode.id);
  if (found != pending_.end()) *inode.data.mutable_atime() = found->second.time;
}

Task<> AccessClock::keep_writing() {
  while (!pending_.empty()) {
    co_await catalog_.client().runtime().sleep(kWriteTimesAfter);
    co_await write_all();
  }
}

Task<> AccessClock::write_all() {
  timed_out_ = false;
  std::map<uint64_t, std::vector<InodeId>> by_hash;
  std::vector<Task<Status>> writes;
  for (const auto& [id, pending] : pending_) {
    std::vector<InodeId>& ids = by_hash[hash_of(id)];
    ids.push_back(id);
    if (ids.size() == kTimesPerWrite) writes.push_back(write(std::exchange(ids, {})));
  }
  for (auto& [hash, ids] : by_hash) writes.push_back(write(std::move(ids)));
  std::ignore = co_await all_ok(catalog_.client().runtime(), std::move(writes), 2);
}

Task<Status> AccessClock::set_times(Operation& operation, const std::vector<InodeId>& ids) {
  operation.mark_transient();
  for (const InodeId id : ids) {
    if (!pending_.contains(id)) continue;
    const auto inode = co_await operation.inode(id);
    if (!inode && !is_errno(inode.error(), ESTALE)) co_return inode.error();
    const auto found = pending_.find(id);
    // A time that a program has set since the read must stand. Nor is this one worth the
    // operations that a frozen mount would have to drop for it.
    if (inode && found != pending_.end() && same_time((*inode)->atime(), found->second.replaces) &&
        !catalog_.recaller().awaits_late_holder(**inode))
      *(*inode)->mutable_atime() = found->second.time;
  }
  co_return Ok{};
}

Task<Status> AccessClock::write(std::vector<InodeId> ids) {
  const pb::Timestamp start = catalog_.now();
  // After one write has timed out, each of the others would wait as long.
  const Status written =
      timed_out_
          ? unavailable("the namespace takes no writes")
          : co_await catalog_.run([&](Operation& operation) { return set_times(operation, ids); });
  timed_out_ |= written.is(Code::kUnavailable);
  for (const InodeId id : ids) {
    const auto found = pending_.find(id);
    if (found == pending_.end()) continue;
    const auto inode = catalog_.cached_inode(id);
    if (written && inode && earlier(start, found->second.time)) {
      found->second.replaces = inode->data.atime();
    } else {
      pending_.erase(found);
    }
  }
  co_return written;
}

}  // namespace lhrs

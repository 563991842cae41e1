#include "fs/metadata/commit_queue.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr size_t kMostQueued = 4096;
constexpr uint64_t kMostBytesQueued = 16 * kMiB;
constexpr uint64_t kBytesPerCommit = kMiB;
// Each has writes under way, and the client has slots for 64.
constexpr size_t kMostShutGates = 32;
// For more operations to share a write.
constexpr Duration kLinger = 5ms;

uint64_t hash_in(const Transaction& transaction) { return transaction.items.begin()->first.hash; }

uint64_t bytes_in(const Transaction& transaction) {
  uint64_t bytes = 0;
  for (const auto& [key, item] : transaction.items) {
    if (item.written && item.written->stored) bytes += item.written->stored->size();
  }
  return bytes;
}

}  // namespace

const Version* CommitQueue::find(const std::string& name) const {
  if (pending_.empty()) return nullptr;
  const auto found = pending_.find(name);
  return found == pending_.end() ? nullptr : &found->second.version;
}

std::map<std::string, bool> CommitQueue::find(const pb::NameRange& range) const {
  std::map<std::string, bool> changes;
  for (auto next = pending_.lower_bound(range.from());
       next != pending_.end() && next->first < range.to(); ++next)
    changes[next->first] = next->second.version.content.has_value();
  return changes;
}

Task<bool> CommitQueue::await_room(Time deadline) {
  return changed_.until(
      [this] {
        return entries_.size() < kMostQueued && bytes_ < kMostBytesQueued &&
               shut_gates_ < kMostShutGates;
      },
      deadline);
}

void CommitQueue::push(Entry entry) {
  entries_.push_back(std::move(entry));
  if (sender_.empty()) sender_.spawn(keep_sending());
}

void CommitQueue::add(Commit commit) {
  for (const auto& [key, item] : commit.transaction.items) {
    // Nobody looks for a head without its inode.
    if (item.written && kind_of(key) != Kind::kHead)
      pending_[key.name] = {*item.written, left_ + entries_.size()};
  }
  bytes_ += bytes_in(commit.transaction);
  push({std::move(commit), nullptr});
}

CommitQueue::Gate CommitQueue::add_gate() {
  auto gate = std::make_shared<std::optional<Status>>();
  ++shut_gates_;
  push({{}, gate});
  return gate;
}

void CommitQueue::open(const Gate& gate, Status outcome) {
  gate->emplace(std::move(outcome));
  --shut_gates_;
  changed_.notify();
}

Task<Status> CommitQueue::drain(Time deadline) {
  if (empty()) co_return Ok{};
  const uint64_t end = awaited_ = left_ + entries_.size();
  changed_.notify();
  if (co_await changed_.until([&] { return left_ >= end; }, deadline)) co_return Ok{};
  co_return unavailable("earlier operations cannot be written back");
}

Task<> CommitQueue::keep_sending() {
  while (!empty()) {
    const size_t enough = runtime_.limits().records_per_commit / 4;
    co_await changed_.until([&] { return awaited_ > left_ || entries_.size() > enough; },
                            runtime_.now() + kLinger);
    if (const Gate gate = entries_.front().gate) {
      co_await changed_.until([&] { return gate->has_value(); });
      if (const Status outcome = gate->value_or(Ok{}); !outcome) {
        co_await drop_all(outcome.error());
        continue;
      }
    }
    Commit merged;
    const size_t count = merge_front(merged);
    if (const Status sent = merged.transaction.items.empty() ? Ok{} : co_await send(merged); sent) {
      pop(count);
    } else {
      co_await drop_all(sent.error());
    }
  }
}

size_t CommitQueue::merge_front(Commit& merged) const {
  Transaction& all = merged.transaction;
  all.use_reserve = true;
  size_t count = 0;
  for (uint64_t bytes = 0; count < entries_.size() && bytes < kBytesPerCommit &&
                           all.items.size() < runtime_.limits().records_per_commit;
       ++count) {
    const auto& [commit, gate] = entries_[count];
    if (gate && gate->value_or(posix(EAGAIN))) continue;
    if (gate) break;
    const Transaction& next = commit.transaction;
    if (!all.items.empty() && (hash_in(next) != hash_in(all) || next.client != all.client)) break;
    if (!all.items.empty()) reached("operations shared a write");
    all.client = next.client;
    all.use_reserve &= next.use_reserve;
    for (const auto& [key, item] : next.items) {
      Transaction::Item& first = all.items.try_emplace(key, item).first->second;
      if (item.written) first.written = item.written;
    }
    all.empty.insert(next.empty.begin(), next.empty.end());
    for (const auto& [counter, amount] : next.counts)
      all.counts[counter] = as_count(static_cast<uint64_t>(all.counts[counter] + amount));
    bytes += bytes_in(next);
    merged.subjects.insert(commit.subjects.begin(), commit.subjects.end());
  }
  return count;
}

void CommitQueue::pop(size_t count) {
  for (; count > 0; --count, ++left_, entries_.pop_front()) {
    bytes_ -= bytes_in(entries_.front().commit.transaction);
    for (const auto& [key, item] : entries_.front().commit.transaction.items) {
      const auto found = pending_.find(key.name);
      if (found != pending_.end() && found->second.number == left_) pending_.erase(found);
    }
  }
  changed_.notify();
}

// Once their blocks have arrived, so that whoever cleans up finds those.
Task<> CommitQueue::drop_all(Error error) {
  reached("queued operations dropped");
  co_await changed_.until([this] { return shut_gates_ == 0; });
  const auto count = std::ranges::count(entries_, nullptr, &Entry::gate);
  spdlog::error("{} operations that had returned could not be written back: {}", count,
                error.message);
  runtime_.meters().dropped_operations += count;
  ++drops_;
  refusal_ = untold_ = Error{error.code == Code::kNoSpace ? Code::kNoSpace : Code::kOutdated,
                             "operations could not be written back"};
  for (const Entry& entry : entries_) on_dropped(entry.commit);
  pop(entries_.size());
}

}  // namespace lhrs

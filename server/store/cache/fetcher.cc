#include "server/store/cache/fetcher.h"

#include "common/base/ids.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// A user who comes to an idle disk waits for this much at most.
constexpr uint64_t kWeightAlone = 4 * kMiB;
constexpr uint64_t kWeightBesideUsers = 256 * kKiB;
constexpr uint64_t kLeastWeight = 32 * kKiB;
constexpr int kRestPerRead = 2;
constexpr uint64_t kTurnsPerBackgroundRead = 8;
// Also how long users count as present after their last read.
constexpr Duration kLongestRestOfARead = 200ms;

}  // namespace

Task<> Fetcher::fetch(std::vector<DiskRead> reads, Priority priority) {
  const bool for_user = priority == Priority::kUser;
  users_waiting_ += for_user ? 1 : 0;
  const Finally end([this, for_user] {
    if (!for_user) return;
    --users_waiting_;
    users_until_ = runtime_.now() + kLongestRestOfARead;
  });
  std::vector<std::shared_ptr<Job>> awaited;
  for (DiskRead& read : reads) {
    std::shared_ptr<Job>& job = jobs_[read];
    if (!job) job = std::make_shared<Job>(runtime_, std::move(read));
    if (!job->begun) queues_.at(raw(priority)).push_back(job);
    awaited.push_back(job);
  }
  dispatch();
  for (const auto& job : awaited) {
    while (!job->done) co_await job->ended.wait();
  }
}

// Other work is asked first, since users may never leave a gap.
std::optional<Priority> Fetcher::next_turn() const {
  if (begun_.size() >= runtime_.limits().reads_in_flight) return std::nullopt;
  const bool has_share =
      background_weight_ < (users_are_reading() ? kWeightBesideUsers : kWeightAlone);
  // A read that waits may pin a log, so not even urgent work has every turn.
  const Priority first =
      turns_ % kTurnsPerBackgroundRead == 0 ? Priority::kBackground : Priority::kUrgent;
  for (const Priority priority :
       {first, Priority::kUrgent, Priority::kBackground, Priority::kUser}) {
    if (!queues_.at(raw(priority)).empty() && (has_share || priority == Priority::kUser))
      return priority;
  }
  return std::nullopt;
}

void Fetcher::dispatch() {
  while (const auto priority = next_turn()) {
    auto& queue = queues_.at(raw(*priority));
    std::shared_ptr<Job> job = std::move(queue.front());
    queue.pop_front();
    if (!std::exchange(job->begun, true)) workers_.spawn(work(std::move(job), *priority));
  }
}

Task<> Fetcher::work(std::shared_ptr<Job> job, Priority priority) {
  const uint64_t weight =
      priority == Priority::kUser ? 0 : std::max(job->read.length, kLeastWeight);
  background_weight_ += weight;
  turns_ += weight > 0 ? 1 : 0;
  const auto begun = begun_.insert(begun_.end(), runtime_.now());
  co_await disk_.fetch(job->read);
  const Duration took = runtime_.now() - *begun;
  begun_.erase(begun);
  total_time_ += took;
  total_bytes_ += job->read.length;
  job->done = true;
  job->ended.notify();
  jobs_.erase(job->read);
  if (weight > 0 && users_are_reading()) {
    reached("read gave way to users");
    dispatch();
    co_await runtime_.sleep(std::min(kRestPerRead * took, kLongestRestOfARead));
  }
  background_weight_ -= weight;
  dispatch();
}

Task<> CacheMisses::fetch() {
  reached("cache miss fetched");
  ++rounds_;
  return fetcher_.fetch(std::exchange(missed_, {}), priority_);
}

}  // namespace lhrs

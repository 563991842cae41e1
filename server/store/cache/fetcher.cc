#include "server/store/cache/fetcher.h"

#include "common/runtime/coverage.h"

namespace lhrs {

Task<> Fetcher::fetch(std::vector<DiskRead> reads) {
  std::vector<std::shared_ptr<Job>> awaited;
  for (DiskRead& read : reads) {
    const auto [job, is_new] = jobs_.try_emplace(std::move(read));
    if (is_new) {
      job->second = std::make_shared<Job>(runtime_);
      queue_.push_back(job);
    }
    awaited.push_back(job->second);
  }
  while (!queue_.empty() && begun_.size() < runtime_.limits().reads_in_flight)
    workers_.spawn(work());
  for (const auto& job : awaited) {
    while (!job->done) co_await job->ended.wait();
  }
}

Task<> Fetcher::work() {
  while (!queue_.empty()) {
    const auto job = queue_.front();
    queue_.pop_front();
    const auto begun = begun_.insert(begun_.end(), runtime_.now());
    co_await disk_.fetch(job->first);
    begun_.erase(begun);
    job->second->done = true;
    job->second->ended.notify();
    jobs_.erase(job);
  }
}

Task<> CacheMisses::fetch() {
  reached("cache miss fetched");
  ++rounds_;
  return fetcher_.fetch(std::exchange(missed_, {}));
}

}  // namespace lhrs

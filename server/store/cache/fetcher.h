#pragma once

#include <deque>
#include <list>
#include <memory>

#include "common/runtime/disk.h"
#include "common/runtime/runtime.h"

namespace lhrs {

// Brings what a node's reads have missed into the cache, many at once and each only once.
class Fetcher {
 public:
  Fetcher(Runtime& runtime, Disk& disk) : runtime_(runtime), disk_(disk) {}

  Disk& disk() const { return disk_; }
  // They go on if the caller is cancelled, so that one which hangs stays known.
  Task<> fetch(std::vector<DiskRead> reads);
  // When the oldest read that the disk has not answered began; kNever if there is none.
  Time busy_since() const { return begun_.empty() ? kNever : begun_.front(); }

 private:
  struct Job {
    explicit Job(Runtime& runtime) : ended(runtime) {}
    bool done = false;
    Signal ended;
  };
  using Jobs = std::map<DiskRead, std::shared_ptr<Job>>;

  Task<> work();

  Runtime& runtime_;
  Disk& disk_;
  Jobs jobs_;
  std::deque<Jobs::iterator> queue_;
  std::list<Time> begun_;
  Scope workers_;
};

// Lets code that never suspends read without waiting for the disk. It runs against the cache, and
// again from its start once what it has missed is fetched:
//
//   for (CacheMisses misses(fetcher);; co_await misses.fetch()) {
//     misses.attempt([&] { value = read(); });
//     if (misses.empty()) co_return value;
//   }
class CacheMisses {
 public:
  explicit CacheMisses(Fetcher& fetcher) : fetcher_(fetcher) {}

  // `read` ends at its first miss, so it must change nothing before its last read.
  template <class Read>
  void attempt(Read read) {
    Disk& disk = fetcher_.disk();
    const Finally end([&disk, before = std::exchange(disk.cache_only, rounds_ < kMostRounds)] {
      disk.cache_only = before;
    });
    try {
      read();
    } catch (CacheMiss& miss) {
      missed_.push_back(std::move(miss.read));
    }
  }
  bool empty() const { return missed_.empty(); }
  Task<> fetch();

 private:
  // A key, a rank and a slot take three. What the cache does not keep is then read the plain way.
  static constexpr int kMostRounds = 6;

  Fetcher& fetcher_;
  std::vector<DiskRead> missed_;
  int rounds_ = 0;
};

}  // namespace lhrs

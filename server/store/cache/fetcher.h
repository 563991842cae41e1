#pragma once

#include <array>
#include <deque>
#include <list>
#include <memory>

#include "common/runtime/disk.h"
#include "common/runtime/runtime.h"

namespace lhrs {

// Whom a read serves. The numbers travel between nodes.
enum class Priority : uint8_t {
  kUser = 0,
  kUrgent = 1,  // the rebuild of a group that has no parity left
  kBackground = 2,
};

// Brings what a node's reads have missed into the cache, many at once and each only once. Other
// work has the whole disk while no user waits for it, and otherwise a small but certain share.
class Fetcher {
 public:
  Fetcher(Runtime& runtime, Disk& disk) : runtime_(runtime), disk_(disk) {}

  Disk& disk() const { return disk_; }
  // They go on if the caller is cancelled, so that one which hangs stays known.
  Task<> fetch(std::vector<DiskRead> reads, Priority priority);
  // When the oldest read that the disk has not answered began; kNever if there is none.
  Time busy_since() const { return begun_.empty() ? kNever : begun_.front(); }
  // Sums over the reads that have ended.
  Duration total_time() const { return total_time_; }
  uint64_t total_bytes() const { return total_bytes_; }

 private:
  struct Job {
    Job(Runtime& runtime, DiskRead read) : read(std::move(read)), ended(runtime) {}
    DiskRead read;
    bool begun = false;
    bool done = false;
    Signal ended;
  };

  bool users_are_reading() const { return users_waiting_ > 0 || runtime_.now() < users_until_; }
  std::optional<Priority> next_turn() const;
  void dispatch();
  Task<> work(std::shared_ptr<Job> job, Priority priority);

  Runtime& runtime_;
  Disk& disk_;
  std::map<DiskRead, std::shared_ptr<Job>> jobs_;
  // By priority. A job is in the queue of each who wants it.
  std::array<std::deque<std::shared_ptr<Job>>, 3> queues_;
  std::list<Time> begun_;
  size_t users_waiting_ = 0;
  Time users_until_;
  uint64_t background_weight_ = 0;  // of the reads that are under way, or being rested for
  uint64_t turns_ = 0;              // of such reads
  Duration total_time_{};
  uint64_t total_bytes_ = 0;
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
  explicit CacheMisses(Fetcher& fetcher, Priority priority = Priority::kUser)
      : fetcher_(fetcher), priority_(priority) {}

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
  Priority priority_;
  std::vector<DiskRead> missed_;
  int rounds_ = 0;
};

}  // namespace lhrs

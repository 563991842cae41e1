#include <gmock/gmock.h>

#include "common/addressing/settings.h"
#include "common/runtime/simulated/simulated_disk.h"
#include "server/coordinator/membership/lag.h"
#include "server/group/throttle.h"
#include "server/node/disk_watch.h"

namespace lhrs {
namespace {

class BusyDisk : public testing::Test {
 protected:
  static constexpr Duration kReadTime = 20ms;  // and up to as much again
  static constexpr uint64_t kSlot = 256 * kKiB;

  BusyDisk() {
    disk_.attach(process_);
    disk_.read_time = kReadTime;
  }

  void spawn(Task<> task) {
    process_.enter([&] { tasks_.spawn(std::move(task)); });
  }
  void idle(Duration duration) {
    world_.run_until([] { return false; }, duration);
  }
  Duration time_of(Task<> task) {
    Scope scope;
    const Time start = world_.now();
    process_.enter([&] { scope.spawn(std::move(task)); });
    world_.run_until([&] { return scope.empty(); }, 1min);
    return world_.now() - start;
  }
  Task<> fetch(const std::string& file, uint64_t slots, Priority priority) {
    std::vector<DiskRead> reads;
    reads.reserve(slots);
    for (uint64_t slot = 0; slot < slots; ++slot) reads.push_back({file, slot * kSlot, kSlot});
    return store_.fetcher().fetch(std::move(reads), priority);
  }
  Task<> keep_reading(uint64_t job) {
    for (;;) co_await store_.fetcher().fetch({{"user", job, 1}}, Priority::kUser);
  }
  // What the disk reports after five seconds of syncs that take 400 ms.
  pb::Report watch_syncs(uint64_t bytes_each) {
    time_of(tables_.open());
    disk_.crawls_until = kNever;
    DiskWatch watch(process_, [] {});
    const auto work = [&]() -> Task<> {
      for (int turn = 0; turn < 12; ++turn) {
        WriteBatch batch;
        batch.put("j", Bytes::zeros(bytes_each));
        store_.write(batch);
        co_await store_.sync();
        watch.check(store_, false);
      }
    };
    time_of(work());
    pb::Report report;
    watch.add_to(report);
    EXPECT_GT(report.sync_us(), 400'000);
    return report;
  }

  World world_{3};
  SimulatedProcess process_{world_, "node"};
  SimulatedDisk disk_{world_};
  Tables tables_{process_, disk_};
  NodeStore store_{process_, disk_, tables_, default_settings()};
  Scope tasks_;
};

TEST_F(BusyDisk, BackgroundWorkHasAllOfAnIdleDisk) {
  EXPECT_LE(time_of(fetch("rebuild", 16, Priority::kBackground)), 2 * kReadTime);
}

TEST_F(BusyDisk, BackgroundWorkHasASmallShareBesideAnyNumberOfUsers) {
  for (uint64_t job = 0; job < 100; ++job) spawn(keep_reading(job));
  EXPECT_THAT(time_of(fetch("rebuild", 16, Priority::kBackground)),
              testing::AllOf(testing::Ge(15 * 3 * kReadTime), testing::Le(16 * 7 * kReadTime)));
}

TEST_F(BusyDisk, AUserPassesBackgroundWorkAlsoForAReadThatIsQueuedAsSuch) {
  spawn(fetch("rebuild", 500, Priority::kBackground));
  EXPECT_LE(time_of(store_.fetcher().fetch({{"rebuild", 499 * kSlot, kSlot}}, Priority::kUser)),
            2 * kReadTime);
}

TEST_F(BusyDisk, AGroupWithoutParityPassesOtherWork) {
  spawn(fetch("scrub", 500, Priority::kBackground));
  EXPECT_LE(time_of(fetch("rebuild", 16, Priority::kUrgent)), 6 * kReadTime);
}

TEST_F(BusyDisk, AGroupWithoutParityDoesNotStarveOtherWork) {
  spawn(fetch("rebuild", 500, Priority::kUrgent));
  EXPECT_LE(time_of(fetch("scrub", 1, Priority::kBackground)), 4 * kReadTime);
}

TEST_F(BusyDisk, OtherSlicesRestWhileAGroupWithoutParityIsRebuilt) {
  const ClusterMap map;
  Throttle throttle(process_, map);
  std::map<Throttle::Yield, int> slices;
  const auto slice = [&](Throttle::Yield yield) -> Task<Result<uint64_t>> {
    co_await process_.sleep(10ms);
    ++slices[yield];
    co_return 0;
  };
  const auto work = [&](Throttle::Yield yield) -> Task<> {
    for (;;) std::ignore = co_await throttle.run(slice(yield), yield);
  };
  spawn(work(Throttle::Yield::kLittle));
  spawn(work(Throttle::Yield::kToUsers));
  idle(1005ms);
  tasks_.cancel();
  EXPECT_EQ(slices[Throttle::Yield::kLittle], 100);
  EXPECT_EQ(slices[Throttle::Yield::kToUsers], 17);
}

TEST_F(BusyDisk, SlowSyncsOfFewBytesCountInFull) {
  EXPECT_GT(watch_syncs(4 * kKiB).request_us(), 400'000);
}

TEST_F(BusyDisk, SlowSyncsOfManyBytesAreExcused) {
  EXPECT_LT(watch_syncs(2 * kMiB).request_us(), 50'000);
}

TEST_F(BusyDisk, SlowSyncsBesideManyReadsAreExcused) {
  for (uint64_t job = 0; job < 16; ++job) spawn(keep_reading(job));
  EXPECT_LT(watch_syncs(4 * kKiB).request_us(), 50'000);
}

TEST(Lag, TakesTwiceAsLongToEndAfterEachRelapse) {
  Lag lag;
  Time now{1h};
  const auto time_to_turn = [&](Lag::Pace pace) {
    const Time start = now;
    for (const bool before = lag.lags(); now < start + 2h; now += 1s) {
      lag.note(pace, now, 8s);
      if (lag.lags() != before) break;
    }
    return now - start;
  };
  for (const Duration rest : {8s, 16s, 32s}) {
    EXPECT_EQ(time_to_turn(Lag::Pace::kFarSlower), 8s);
    EXPECT_EQ(time_to_turn(Lag::Pace::kUsual), rest);
  }
  EXPECT_EQ(time_to_turn(Lag::Pace::kUnclear), 2h);
  EXPECT_EQ(time_to_turn(Lag::Pace::kFarSlower), 8s);
  EXPECT_EQ(time_to_turn(Lag::Pace::kUnclear), 2h);
  EXPECT_EQ(time_to_turn(Lag::Pace::kUsual), 8s);
}

}  // namespace
}  // namespace lhrs

#include <gmock/gmock.h>

#include "tests/sim/scenario.h"
#include "tests/sim/traffic_meter.h"

namespace lhrs::sim {
namespace {

// Each node has a seat in every group.
class ManyGroups : public Scenario {
 protected:
  // Returns how many groups there are.
  uint32_t grow() {
    pb::Settings changes;
    changes.set_bucket_size(kBlockSize);
    must(cluster_.tune(changes));
    store(first_, kRootInode, "f", noise(size_t{400} * kBlockSize));
    must(cluster_.await_health(true));
    const uint32_t groups = must(cluster_.status()).files(0).data_buckets() / 4;
    EXPECT_GE(groups, 64);
    return groups;
  }

  uint64_t bytes_of_idle_polls() {
    idle(2s);
    const TrafficMeter meter(world_);
    idle(10s);
    return meter.coordinator_bytes;
  }

  uint64_t saves() {
    must(first_.run(first_.connect()));
    return first_.client.locator().map().version();
  }
};

TEST_F(ManyGroups, CostIdlePollsNoMoreThanOneGroupDoes) {
  const uint64_t with_one = bytes_of_idle_polls();
  grow();
  EXPECT_LT(bytes_of_idle_polls(), 1.5 * with_one);
}

TEST_F(ManyGroups, FailOverWithAFewSavesAndTakeAnIdleNodeBackInAFewRounds) {
  const uint32_t groups = grow();
  const uint64_t before = saves();
  cluster_.kill(1);
  must(cluster_.await_idle());
  const uint64_t failed_over = saves();
  EXPECT_GT(failed_over, before);
  EXPECT_LT(failed_over - before, groups / 4);
  cluster_.start(1);
  const auto have_begun = [] { return was_reached("member returned"); };
  ASSERT_TRUE(world_.run_until(have_begun, 1min));
  EXPECT_GT(path_counts()["member returned"], groups / 2) << "in the first review";
  must(cluster_.await_health(true));
  must(cluster_.check_parity());
}

TEST_F(ManyGroups, TakeANodeBackInAFewRoundsThoughEachHasChanged) {
  const uint32_t groups = grow();
  cluster_.kill(1);
  store(first_, kRootInode, "g", noise(size_t{groups} * 4 * kBlockSize));
  pb::Settings changes;
  changes.set_bucket_size(uint64_t{4} * kBlockSize);
  must(cluster_.tune(changes));
  must(cluster_.await_idle());
  cluster_.start(1);
  ASSERT_TRUE(world_.run_until([] { return was_reached("member returned"); }, 1min));
  EXPECT_GT(path_counts()["member returned"], groups * 3 / 4) << "in the first review";
  must(cluster_.await_health(true));
  must(cluster_.check_parity());
}

TEST_F(ManyGroups, AreNotReviewedWhileNothingChangesAndFailOverAsQuicklyThen) {
  world_.limits.review_at_rest_every = 1h;
  cluster_.kill(0);
  cluster_.start(0);
  grow();
  idle(2s);
  path_counts().clear();
  idle(10s);
  EXPECT_GT(path_counts()["review spared"], 30);
  for (uint32_t node = 1; node <= 2; ++node) {
    const uint64_t before = saves();
    cluster_.kill(node);
    idle(2s);
    EXPECT_GT(saves(), before);
    cluster_.start(node);
    must(cluster_.await_health(true));
    idle(1s);
  }
}

}  // namespace
}  // namespace lhrs::sim

#include "tests/sim/samples.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

// Records outside stripes in four groups, all of which are then due to split.
class SplitsAhead : public Scenario {
 protected:
  static constexpr uint64_t kRecords = 640;
  // Those of the last two groups.
  static constexpr uint64_t kBucketsAhead = 8;

  SplitsAhead() {
    ask_for_groups(4);
    must(samples_.put(0, kRecords));
    expect_groups(4);
    path_counts().clear();
  }

  void set_bucket_size(uint64_t blocks) {
    pb::Settings changes;
    changes.set_bucket_size(blocks * kBlockSize);
    must(cluster_.tune(changes));
  }
  // The mean is then just too little for a further split.
  void ask_for_groups(uint64_t groups) { set_bucket_size(kRecords / 4 / groups * 13 / 10); }
  uint32_t buckets() { return must(cluster_.status()).files(0).data_buckets(); }
  void expect_groups(uint64_t groups) {
    must(cluster_.await_health(true));
    must(cluster_.check_parity());
    must(samples_.check());
    EXPECT_EQ(buckets(), 4 * groups);
  }
  // Returns once the last two groups are nearly prepared, and before they split.
  void prepare() {
    set_bucket_size(kRecords / 32 * 9 / 8);
    ASSERT_TRUE(
        world_.run_until([] { return path_counts()["split prepared"] > kBucketsAhead; }, 1min));
    ASSERT_LE(path_counts()["split"], 7);
  }
  void finish() {
    must(cluster_.await_health(true));
    must(cluster_.check_parity());
    must(samples_.check());
    EXPECT_GE(buckets(), 32);
  }

  Samples samples_{cluster_};
};

TEST_F(SplitsAhead, LaterGroupsCopyWhileTheFirstSplitsAndCopyNothingTwice) {
  prepare();
  finish();
  EXPECT_GE(path_counts()["split finished from its preparation"], kBucketsAhead);
  EXPECT_FALSE(was_reached("split started again"));
  EXPECT_FALSE(was_reached("split copied a record again"));
}

TEST_F(SplitsAhead, WhatChangesAfterThePreparationArrivesToo) {
  prepare();
  cluster_.pause(0, 1500ms);
  must(samples_.put(0, kRecords + 40));
  must(samples_.erase(0, 40));
  finish();
  EXPECT_TRUE(was_reached("split finished from its preparation"));
  EXPECT_EQ(must(cluster_.status()).files(0).records(), kRecords);
}

TEST_F(SplitsAhead, PreparationsOutlastALongWait) {
  prepare();
  cluster_.pause(0, 2min);
  idle(2min);
  finish();
  EXPECT_FALSE(was_reached("prepared split given up"));
}

TEST_F(SplitsAhead, ASenderWithMoreChangesThanRecordsCopiesAgain) {
  prepare();
  cluster_.pause(0, 30s);
  must(samples_.put(0, 3 * kRecords));
  must(samples_.erase(0, 2 * kRecords));
  finish();
  EXPECT_TRUE(was_reached("prepared split given up"));
}

TEST_F(SplitsAhead, ACoordinatorWithoutStateGoesOn) {
  prepare();
  cluster_.wipe(0);
  cluster_.start(0);
  must(samples_.put(0, kRecords));
  finish();
}

TEST_F(SplitsAhead, APowerCutUndoesOnlyThePreparation) {
  prepare();
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine) cluster_.cut_power(machine);
  cluster_.start_all();
  finish();
}

TEST_F(SplitsAhead, CopiesThatAreNoLongerDueAreDropped) {
  prepare();
  ask_for_groups(4);
  must(cluster_.await_health(true));
  const uint32_t groups = buckets() / 4;
  ASSERT_LT(groups, 8);
  for (uint32_t node = 1; node < cluster_.machines(); ++node)
    EXPECT_EQ(cluster_.shard(node, {FileId::kBlocks, 7, 4}), nullptr);
  expect_groups(groups);
}

TEST_F(SplitsAhead, TheyAreDroppedAlsoWhileANodeIsDown) {
  prepare();
  cluster_.kill(3);
  ask_for_groups(4);
  must(cluster_.await_idle());
  idle(5s);
  const Shard* last = cluster_.shard(1, {FileId::kBlocks, 7, 4});
  ASSERT_NE(last, nullptr);
  EXPECT_EQ(last->stored_bytes(), 0);
  must(samples_.check());
}

TEST_F(SplitsAhead, NothingIsPreparedWhileANodeIsDown) {
  cluster_.add_machine();
  idle(2s);
  must(cluster_.await_health(true));
  cluster_.kill(3);
  idle(3s);
  set_bucket_size(kRecords / 32 * 9 / 8);
  idle(20s);
  EXPECT_GE(buckets(), 32);
  EXPECT_FALSE(was_reached("split prepared"));
}

TEST_F(SplitsAhead, TheStatusSaysHowFarTheFileHasCome) {
  prepare();
  EXPECT_THAT(must(cluster_.status()).work(),
              testing::Contains(testing::ContainsRegex("blocks, at (1[6-9]|2.) of about 3[26] ")));
}

}  // namespace
}  // namespace lhrs::sim

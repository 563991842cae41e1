#include "tests/sim/samples.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

class SlowNodes : public Scenario {
 protected:
  static constexpr uint32_t kSlow = 3;
  static constexpr uint64_t kSamples = 200;

  explicit SlowNodes(uint32_t parity = 2, uint32_t nodes = 7)
      : Scenario(with_parity(parity), nodes) {
    must(samples_.put(0, kSamples));
    must(cluster_.await_health(true));
  }

  static pb::Settings with_parity(uint32_t parity) {
    pb::Settings chosen = settings();
    chosen.set_parity(parity);
    chosen.set_max_parity(parity);
    return chosen;
  }
  Duration time_to_write() {
    const Time start = world_.now();
    for (uint64_t number = 0; number < 16; ++number) must(samples_.put(number, number + 1));
    return world_.now() - start;
  }
  // Returns the least that the volume has tolerated meanwhile.
  uint32_t write_for(Duration duration) {
    uint32_t least = UINT32_MAX;
    for (const Time end = world_.now() + duration; world_.now() < end; idle(200ms)) {
      const uint64_t number = world_.below(kSamples);
      must(samples_.put(number, number + 1));
      least = std::min(least, must(cluster_.status()).tolerates());
    }
    return least;
  }
  pb::NodeStatus status_of(uint32_t node) {
    return must(cluster_.status()).nodes(static_cast<int>(node - 1));
  }
  uint32_t seats_of(uint32_t node) {
    return status_of(node).data_buckets() + status_of(node).parity_buckets();
  }
  void expect_recovery() {
    for (uint32_t node = 1; node < cluster_.machines(); ++node)
      cluster_.disk(node).crawls_until = {};
    world_.delays.clear();
    idle(15s);
    must(cluster_.await_health(true));
    EXPECT_FALSE(status_of(kSlow).slow());
    must(samples_.check());
    must(cluster_.check_parity());
  }

  Samples samples_{cluster_};
};

TEST_F(SlowNodes, ASlowDiskIsLeftOutNamedAndTakenBack) {
  cluster_.disk(kSlow).crawls_until = kNever;
  EXPECT_GT(time_to_write(), 2s);
  EXPECT_EQ(write_for(15s), 1);
  EXPECT_LT(time_to_write(), 1s);
  EXPECT_TRUE(status_of(kSlow).slow());
  EXPECT_THAT(must(cluster_.status()).blocked(),
              testing::Contains(testing::HasSubstr("node 3 is far slower")));
  // Its disk has nothing to do now, and must not pass for well.
  idle(20s);
  EXPECT_EQ(must(cluster_.status()).tolerates(), 1);
  expect_recovery();
}

TEST_F(SlowNodes, ASlowLinkIsLeftOutToo) {
  world_.delays[Cluster::host(kSlow)] = 300ms;
  EXPECT_EQ(write_for(20s), 1);
  EXPECT_LT(time_to_write(), 1s);
  expect_recovery();
}

TEST_F(SlowNodes, AHardDiskMayServeBesideSsds) {
  cluster_.disk(kSlow).sync_time = 50ms;
  EXPECT_EQ(write_for(30s), 2);
}

TEST_F(SlowNodes, NobodyIsLeftOutWhenAllDisksAreSlow) {
  for (uint32_t node = 1; node < cluster_.machines(); ++node)
    cluster_.disk(node).crawls_until = kNever;
  EXPECT_EQ(write_for(30s), 2);
}

TEST_F(SlowNodes, TwoOfThemLeaveEachGroupAParityBucket) {
  cluster_.disk(kSlow).crawls_until = cluster_.disk(kSlow + 1).crawls_until = kNever;
  EXPECT_EQ(write_for(30s), 1);
  expect_recovery();
}

TEST_F(SlowNodes, OneIsTakenBackWhenAnotherDies) {
  cluster_.disk(kSlow).crawls_until = kNever;
  EXPECT_EQ(write_for(15s), 1);
  cluster_.kill(kSlow + 1);
  idle(30s);
  EXPECT_EQ(write_for(5s), 1);
}

TEST_F(SlowNodes, OneThatStaysSlowLosesItsSeatsToSpares) {
  cluster_.disk(kSlow).crawls_until = kNever;
  write_for(15s);
  idle(90s);
  EXPECT_EQ(seats_of(kSlow), 0);
  EXPECT_EQ(write_for(5s), 2);
  expect_recovery();
  EXPECT_GT(seats_of(kSlow), 0);
}

class SlowNodesAtParityOne : public SlowNodes {
 protected:
  SlowNodesAtParityOne() : SlowNodes(1, 6) {}
};

TEST_F(SlowNodesAtParityOne, TheirSeatsAreMovedAndNeverLeftEmpty) {
  cluster_.disk(kSlow).crawls_until = kNever;
  EXPECT_EQ(write_for(110s), 1);
  EXPECT_EQ(seats_of(kSlow), 0);
  EXPECT_LT(time_to_write(), 1s);
}

// A parity member whose disk hangs, and which is not left out for that.
class StalledFollower : public testing::Test {
 protected:
  // What its node holds after a minute of writes.
  NodeStore& store_after_writes(uint32_t dirty_pages, uint32_t journal_pages) {
    world_.limits.disk_hangs_after = 1h;
    world_.limits.pages_to_destage = dirty_pages / 2;
    world_.limits.most_dirty_pages = dirty_pages;
    world_.limits.most_journal_pages = journal_pages;
    pb::Settings settings = tiny_settings(4, 1);
    settings.set_bucket_size(kGiB);
    settings.set_io_timeout_ms(60000);
    cluster_ = std::make_unique<Cluster>(world_, settings, 5);
    must(cluster_->await_health(true));
    Samples samples(*cluster_);
    samples.syncs = false;
    must(samples.put(0, 1));
    const GroupId group{FileId::kBlocks, 0, 4};
    const uint32_t node = samples.user().client.locator().map().view(group)->seats(4).node();
    cluster_->disk(node).hangs_until = kNever;
    EXPECT_FALSE(samples.put(0, 4000));
    return cluster_->shard(node, group)->store();
  }

  World world_{7};
  std::unique_ptr<Cluster> cluster_;
};

TEST_F(StalledFollower, HoldsWritersBackOnceItsPagesPileUp) {
  EXPECT_LT(store_after_writes(32, 1 << 20).ranks().destager().dirty_bytes(), 4 * 32 * kPageSize);
}

TEST_F(StalledFollower, HoldsWritersBackOnceItsJournalIsLong) {
  EXPECT_LT(store_after_writes(1 << 20, 256).tables().journal_bytes(), 2 * 256 * kPageSize);
}

}  // namespace
}  // namespace lhrs::sim

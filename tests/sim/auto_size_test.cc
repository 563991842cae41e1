#include <gmock/gmock.h>

#include <numeric>

#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

class AutoSize : public testing::Test {
 protected:
  Cluster& start(uint32_t nodes, uint32_t parity) {
    pb::Settings settings = tiny_settings(4, parity);
    settings.set_bucket_size(kMiB);
    settings.set_auto_bucket_size(true);
    must(cluster_.emplace(world_, settings, nodes).await_health(true));
    return *cluster_;
  }

  static void expect_spread(Cluster& cluster, FileId file) {
    const uint32_t buckets = must(cluster.status()).files(raw(file)).data_buckets();
    std::vector<double> seats;
    for (uint32_t node = 1; node < cluster.machines(); ++node) {
      double& own = seats.emplace_back();
      for (uint32_t group = 0; group < buckets / 4; ++group)
        own += cluster.shard(node, {file, group, 4}) == nullptr ? 0 : 1;
    }
    const double mean = std::accumulate(seats.begin(), seats.end(), 0.0) / seats.size();
    EXPECT_THAT(seats, testing::Each(testing::AllOf(testing::Gt(0), testing::Le(1.5 * mean))))
        << name_of(file) << " on " << seats.size() << " nodes";
  }

 private:
  World world_{7};
  std::optional<Cluster> cluster_;
};

class AutoSizeOf : public AutoSize, public testing::WithParamInterface<uint32_t> {};

TEST_P(AutoSizeOf, ANewVolumeUsesAllItsNodesEvenly) {
  Cluster& cluster = start(GetParam(), 1);
  expect_spread(cluster, FileId::kBlocks);
  expect_spread(cluster, FileId::kNames);
}

INSTANTIATE_TEST_SUITE_P(Nodes, AutoSizeOf, testing::Values(5, 6, 7, 9, 13, 24, 25, 40));

TEST_F(AutoSize, SixNodesStartWithParityOne) {
  EXPECT_EQ(must(start(6, 1).status()).most_parity(), 1);
}

TEST_F(AutoSize, AVolumeSpreadsOverNodesThatJoin) {
  Cluster& cluster = start(6, 2);
  for (int more = 0; more < 14; ++more) cluster.add_machine();
  cluster.idle(3s);
  must(cluster.await_health(true));
  expect_spread(cluster, FileId::kBlocks);
  expect_spread(cluster, FileId::kNames);
}

TEST_F(AutoSize, ASizeThatIsGivenIsObeyed) {
  Cluster& cluster = start(24, 2);
  pb::Settings changes;
  changes.set_bucket_size(kMiB);
  must(cluster.tune(changes));
  cluster.idle(5s);
  must(cluster.await_health(true));
  EXPECT_EQ(must(cluster.status()).files(0).data_buckets(), 4);
}

}  // namespace
}  // namespace lhrs::sim

#include <fcntl.h>
#include <gmock/gmock.h>

#include "tests/sim/scenario.h"
#include "tests/sim/traffic_meter.h"

namespace lhrs::sim {
namespace {

class HedgedReads
    : public Scenario,
      public testing::WithParamInterface<std::tuple<std::string, std::string, uint32_t>> {
 protected:
  struct Figures {
    Duration p99;
    uint64_t bytes;
  };

  HedgedReads()
      : Scenario(std::apply([](auto... choice) { return settings(choice...); }, GetParam())),
        content_(noise(size_t{64} * kBlockSize)),
        file_(store(first_, kRootInode, "f", content_)) {
    must(cluster_.await_health(true));
  }

  Figures read_at_random(Hedging mode, size_t count, uint64_t within = UINT64_MAX) {
    second_.client.hedger().mode = mode;
    const auto handle = must(second_.run(second_.vfs.files().open(file_, O_DIRECT, 1)));
    const TrafficMeter meter(world_);
    std::vector<Duration> times;
    while (times.size() < count) {
      const uint64_t at =
          round_down(world_.below(std::min<uint64_t>(content_.size(), within)), kPageSize);
      const Time start = world_.now();
      EXPECT_EQ(must(read(second_, *handle, at, kPageSize)), content_.substr(at, kPageSize));
      times.push_back(world_.now() - start);
    }
    std::ranges::sort(times);
    return {times[count * 99 / 100], meter.bytes};
  }

  uint32_t server_of_first_block() {
    const ClusterMap& map = first_.client.locator().map();
    return map
        .server_of(FileId::kBlocks, map.image(FileId::kBlocks).address(block_key(file_, 0).hash))
        ->id();
  }

  std::vector<uint32_t> slow_nodes() {
    std::vector<uint32_t> ids;
    const pb::VolumeStatus status = must(cluster_.status());
    for (const pb::NodeStatus& node : status.nodes()) {
      if (node.slow()) ids.push_back(node.info().id());
    }
    return ids;
  }

  std::string content_;
  InodeId file_;
};

TEST_P(HedgedReads, ASlowNodeIsReadAroundAndShownUntilItRecovers) {
  const uint64_t plain = read_at_random(Hedging::kOff, 4000).bytes;
  const uint32_t late = server_of_first_block();
  world_.delays[Cluster::host(late)] = 50ms;
  EXPECT_GE(read_at_random(Hedging::kOff, 400).p99, 50ms);
  EXPECT_LT(read_at_random(Hedging::kAdaptive, 8000).p99, 5ms);
  EXPECT_LT(read_at_random(Hedging::kAlways, 2000).p99, 5ms);
  EXPECT_THAT(slow_nodes(), testing::ElementsAre(late));

  world_.delays.clear();
  idle(5s);
  EXPECT_THAT(slow_nodes(), testing::IsEmpty());
  EXPECT_LT(read_at_random(Hedging::kAdaptive, 4000).bytes, plain * 1.05);
}

TEST_P(HedgedReads, ASlowNodeThatHasAllReadsDoesNotBecomeTheStandard) {
  world_.delays[Cluster::host(server_of_first_block())] = 50ms;
  EXPECT_LT(read_at_random(Hedging::kAdaptive, 30000, kBlockSize).p99, 5ms);
  EXPECT_TRUE(was_reached("slow node read around"));
}

TEST_P(HedgedReads, NodesThatAreAllFarAwayAreNotReadAround) {
  world_.delays["second"] = 30ms;
  const uint64_t plain = read_at_random(Hedging::kOff, 1000).bytes;
  second_.client.hedger().spend(kMiB);
  read_at_random(Hedging::kAdaptive, 1000);
  EXPECT_LT(read_at_random(Hedging::kAdaptive, 1000).bytes, plain * 1.05);
}

TEST_P(HedgedReads, StragglersEverywhereStayWithinTheBudget) {
  world_.slow_frames = 400;
  // This spends what a mount starts with.
  second_.client.hedger().spend(kMiB);
  const uint64_t before = second_.process.meters().hedges;
  const uint64_t hedged = read_at_random(Hedging::kAdaptive, 8000).bytes;
  EXPECT_GT(second_.process.meters().hedges, before);
  EXPECT_LT(hedged, read_at_random(Hedging::kOff, 8000).bytes * 1.05);
}

TEST_P(HedgedReads, MembersThatAnEpochHasLeftBehindAnswerNothingStale) {
  read_at_random(Hedging::kAlways, 10);
  const ClusterMap& map = second_.client.locator().map();
  const Key key = block_key(file_, 0);
  const uint32_t helper =
      map.view(map.group_of(FileId::kBlocks, map.image(FileId::kBlocks).address(key.hash)))
          ->seats(4)
          .node();
  for (uint32_t other = 0; other < cluster_.machines(); ++other) {
    world_.cut(Cluster::host(helper), Cluster::host(other));
    world_.cut(Cluster::host(other), Cluster::host(helper));
  }
  const auto change = [&](pb::Change::Kind kind, const Key& of, Bytes bytes) {
    pb::Write request;
    request.add_changes()->set_kind(kind);
    *request.mutable_changes(0)->mutable_key() = to_message(of);
    must(first_.run(first_.client.write(FileId::kBlocks, of.hash, request, {std::move(bytes)})));
  };
  // The helper would not even have to decode to say that this one is absent.
  const Key added{key.hash, "added"};
  change(pb::Change::PUT, added, Bytes::copy_of("new"));
  world_.delays[Cluster::host(server_of_first_block())] = 50ms;
  pb::Read request;
  request.add_names(added.name);
  EXPECT_THAT(must(second_.run(second_.client.read(FileId::kBlocks, key.hash, request))).records,
              testing::SizeIs(1));
}

INSTANTIATE_TEST_SUITE_P(Schemes, HedgedReads,
                         testing::Values(std::tuple("lhrs", "rs8", 2), std::tuple("lhg", "rs8", 1),
                                         std::tuple("lhs", "rs8", 1),
                                         std::tuple("lhs", "bcode", 2)),
                         [](const auto& choice) {
                           return std::get<0>(choice.param) + "_" + std::get<1>(choice.param);
                         });

}  // namespace
}  // namespace lhrs::sim

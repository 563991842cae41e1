#include <fcntl.h>
#include <gmock/gmock.h>

#include "common/client/record_store.h"
#include "common/runtime/coverage.h"
#include "fs/data/block_map.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

class Reshaping : public Scenario {
 protected:
  void fill(size_t blocks) {
    content_ = noise(blocks * kBlockSize);
    file_ = store(first_, kRootInode, "f", content_);
    settle(2);
  }

  Status tune(void (pb::Settings::*set)(uint32_t), uint32_t value) {
    pb::Settings changes;
    (changes.*set)(value);
    return cluster_.tune(changes);
  }

  void set_bucket_size(uint64_t blocks) {
    pb::Settings changes;
    changes.set_bucket_size(blocks * kBlockSize);
    must(cluster_.tune(changes));
  }

  void add_nodes(int count) {
    while (count-- > 0) cluster_.add_machine();
    idle(300ms);
  }

  // Waits for all work, during which the volume must always tolerate so many failures.
  pb::VolumeStatus settle(uint32_t tolerates) {
    for (Time busy_at = world_.now(), start = busy_at; world_.now() < start + 10min; idle(2ms)) {
      const pb::VolumeStatus status = must(cluster_.status());
      if (status.tolerates() < tolerates) throw std::runtime_error("less protected than before");
      if (!status.work().empty()) busy_at = world_.now();
      if (world_.now() > busy_at + 1500ms) return status;
    }
    throw std::runtime_error("the work never ends");
  }

  void expect_whole() { EXPECT_EQ(must(read(second_, *open(second_, file_))), content_); }

  std::string content_;
  InodeId file_{};
};

TEST_F(Reshaping, NoChangeLowersWhatTheVolumeTolerates) {
  fill(300);
  add_nodes(6);
  must(tune(&pb::Settings::set_parity, 3));
  EXPECT_EQ(settle(2).tolerates(), 3);
  must(tune(&pb::Settings::set_group_size, 8));
  EXPECT_EQ(settle(3).files(1).group_size(), 8);
  must(cluster_.drain(2));
  EXPECT_EQ(settle(3).nodes_size(), 11);
  must(tune(&pb::Settings::set_group_size, 1));
  EXPECT_EQ(settle(3).files(0).group_size(), 1);
  must(cluster_.check_parity());
  for (const uint32_t node : {1, 5, 9}) cluster_.kill(node);
  expect_whole();
}

TEST_F(Reshaping, ParityIsAddedAndDroppedWithoutTouchingTheRest) {
  fill(40);
  add_nodes(1);
  const uint64_t held = settle(2).files(0).parity_bytes();
  must(tune(&pb::Settings::set_parity, 3));
  EXPECT_NEAR(settle(2).files(0).parity_bytes(), held * 1.5, held * 0.1);
  const uint64_t fetched = path_counts()["record fetched"];
  must(tune(&pb::Settings::set_parity, 2));
  EXPECT_EQ(settle(2).tolerates(), 2);
  EXPECT_LE(path_counts()["record fetched"] - fetched, 16) << "one seat may move, for an even load";
  must(cluster_.check_parity());
}

TEST_F(Reshaping, AThirteenthNodeGetsItsShareAndNoMoreMoves) {
  add_nodes(6);
  set_bucket_size(8);
  fill(1400);
  const pb::VolumeStatus before = settle(2);
  ASSERT_GE(before.files(0).data_buckets(), 200);
  add_nodes(1);
  const pb::VolumeStatus after = settle(2);
  double seats = 0;
  double parity = 0;
  double bytes = 0;
  for (const pb::NodeStatus& node : after.nodes()) {
    seats += (node.data_buckets() + node.parity_buckets()) / 13.0;
    parity += node.parity_buckets() / 13.0;
    bytes += node.used_bytes() / 13.0;
  }
  EXPECT_LE(after.moved_buckets() - before.moved_buckets(), seats + 1);
  for (const pb::NodeStatus& node : after.nodes()) {
    EXPECT_NEAR(node.data_buckets() + node.parity_buckets(), seats, 1);
    EXPECT_NEAR(node.parity_buckets(), parity, 2);
    EXPECT_LE(node.used_bytes(), 1.25 * bytes);
  }
  expect_whole();
}

TEST_F(Reshaping, ALargerDiskGetsMoreSeats) {
  set_bucket_size(8);
  add_nodes(6);
  fill(600);
  cluster_.disk(cluster_.add_machine()).capacity = 2 * kGiB;
  const pb::VolumeStatus status = settle(2);
  const auto seats = [&](int node) {
    return status.nodes(node).data_buckets() + status.nodes(node).parity_buckets();
  };
  EXPECT_NEAR(seats(12), 2 * seats(0), 3);
}

TEST_F(Reshaping, AFileShrinksOnceKeepsItsParityAndCorrectsLargeImages) {
  must(tune(&pb::Settings::set_parity, 1));
  set_bucket_size(8);
  content_ = noise(size_t{300} * kBlockSize);
  file_ = store(first_, kRootInode, "f", content_);
  const uint32_t grown = settle(1).files(0).data_buckets();
  content_.resize(size_t{8} * kBlockSize);
  const uint64_t splits = path_counts()["split"];
  must(first_.run(first_.vfs.attributes().set(file_, {.size = content_.size()})));
  idle(5s);
  EXPECT_EQ(settle(2).files(0).data_buckets(), 4);
  EXPECT_EQ(path_counts()["split"], splits);
  second_.client.set_image(FileId::kBlocks, grown);
  expect_whole();
  EXPECT_EQ(second_.client.image(FileId::kBlocks).buckets(), 4);
}

TEST_F(Reshaping, NoMergeCopiesRecordsWhileMoreAreBeingDeleted) {
  set_bucket_size(8);
  fill(200);
  for (uint64_t block = 199; block >= 4; --block, idle(300ms)) {
    const Key key = block_key(file_, block);
    pb::Write erase;
    erase.add_changes()->set_kind(pb::Change::ERASE);
    *erase.mutable_changes(0)->mutable_key() = to_message(key);
    must(first_.run(first_.client.write(FileId::kBlocks, key.hash, erase, Parts(1))));
  }
  EXPECT_FALSE(was_reached("merge"));
  EXPECT_EQ(settle(2).files(0).data_buckets(), 4);
}

TEST_F(Reshaping, WhatTheNodesCannotMeetIsRefusedAndChangesNothing) {
  fill(20);
  const auto refusal = [](const Status& status) { return status ? "" : status.error().message; };
  EXPECT_THAT(refusal(tune(&pb::Settings::set_parity, 3)), testing::HasSubstr("add 1 node"));
  EXPECT_THAT(refusal(tune(&pb::Settings::set_group_size, 8)), testing::HasSubstr("add 4 nodes"));
  EXPECT_THAT(refusal(cluster_.drain(1)), testing::HasSubstr("add 1 node"));
  EXPECT_THAT(refusal(cluster_.drain(9)), testing::HasSubstr("no node 9"));
  for (uint32_t node = 1; node <= 6; ++node)
    cluster_.disk(node).room = SimulatedDisk::Room::kOnlyReserve;
  idle(1s);
  EXPECT_THAT(refusal(tune(&pb::Settings::set_group_size, 2)), testing::HasSubstr("0 B free"));
  EXPECT_EQ(settle(2).settings().SerializeAsString(), settings().SerializeAsString());
}

TEST_F(Reshaping, ADeadNodeIsDrainedAndCannotReturn) {
  fill(20);
  cluster_.kill(3);
  add_nodes(1);
  must(cluster_.drain(3));
  EXPECT_EQ(settle(1).tolerates(), 2);
  cluster_.start(3);
  idle(2s);
  EXPECT_TRUE(cluster_.gone(3));
  expect_whole();
}

TEST_F(Reshaping, LoweringTheParityFreesASpareForADeadNode) {
  fill(20);
  cluster_.kill(3);
  must(tune(&pb::Settings::set_parity, 1));
  must(cluster_.drain(3));
  const pb::VolumeStatus status = settle(0);
  EXPECT_EQ(status.tolerates(), 1);
  EXPECT_EQ(status.nodes_size(), 5);
  expect_whole();
}

TEST_F(Reshaping, ASuccessorCopiesAllThatItsHolderHasWhileNothingCanBeDecoded) {
  content_ = noise(size_t{23} * kBlockSize);
  file_ = store(first_, kRootInode, "f", content_);
  idle(2s);
  add_nodes(1);
  cluster_.kill(1);
  cluster_.kill(2);
  idle(3s);
  // A record that its holder cannot give must not cost the others of its slice.
  cluster_.disk(3).flip_bit();
  add_nodes(2);
  must(cluster_.drain(3));
  idle(20s);
  ASSERT_TRUE(cluster_.gone(3));
  cluster_.start_all();
  must(cluster_.await_health(true));

  EXPECT_EQ(must(cluster_.status()).files(0).records(), 23);
  const auto handle = must(second_.run(second_.vfs.files().open(file_, O_DIRECT, 1)));
  int right = 0;
  for (uint64_t at = 0; at < content_.size(); at += kBlockSize) {
    const auto bytes = read(second_, *handle, at, kBlockSize);
    right += bytes && *bytes == content_.substr(at, kBlockSize) ? 1 : 0;
  }
  EXPECT_GE(right, 20)
      << "only the rotten record and the two that need it for decoding may be lost";
}

TEST_F(Reshaping, AMemberThatLeavesIsNoSpareBeforeItHasLeft) {
  pb::Settings changes;
  changes.set_bucket_size(uint64_t{8} * kBlockSize);
  changes.set_background_rate(kKiB);
  fill(100);
  set_bucket_size(8);
  settle(2);
  must(cluster_.tune(changes));
  // The successors take the only spare, so the new parity can go nowhere but to their holders.
  add_nodes(1);
  idle(1s);
  must(tune(&pb::Settings::set_parity, 3));
  EXPECT_EQ(settle(2).tolerates(), 3);
}

TEST_F(Reshaping, AFullNodeGetsNoSeatInANewGroup) {
  add_nodes(2);
  fill(60);
  cluster_.disk(1).room = SimulatedDisk::Room::kOnlyReserve;
  idle(1s);
  must(first_.run(first_.connect()));
  const ClusterMap& map = first_.client.locator().map();
  const std::map<GroupId, pb::View> before = map.views();
  set_bucket_size(4);
  settle(2);
  must(first_.run(first_.connect()));
  ASSERT_GE(map.views().size(), before.size() + 3);
  for (const auto& [group, view] : map.views())
    EXPECT_TRUE(before.contains(group) || seat_of(view, NodeId{1}) == nullptr) << describe(group);
}

TEST_F(Reshaping, ACoordinatorWithoutStateLearnsStepsAndDrainsFromNodesThatJoinLate) {
  set_bucket_size(4);
  add_nodes(8);
  for (uint32_t node = 7; node <= 14; ++node) cluster_.kill(node);
  fill(60);
  must(cluster_.drain(14));
  const uint32_t buckets = settle(2).files(0).data_buckets();
  ASSERT_GE(buckets, 16);
  for (uint32_t node = 1; node <= 6; ++node) cluster_.kill(node);
  cluster_.wipe(0);
  cluster_.start(0);
  for (uint32_t node = 7; node <= 14; ++node) cluster_.start(node);
  idle(5s);
  ASSERT_EQ(path_counts()["coordinator rebuilt its state"], 1);
  cluster_.start_all();
  idle(1s);
  EXPECT_EQ(must(cluster_.status()).files(0).data_buckets(), buckets);
  idle(10s);
  EXPECT_TRUE(cluster_.gone(14));
  expect_whole();
}

TEST_F(Reshaping, ATargetPicksTheLevelAndSaysWhatKeepsItOutOfReach) {
  fill(20);
  const double years = settle(2).mttf_years();
  pb::Settings changes;
  changes.set_parity(1);
  changes.set_target_mttf_years(years / 2);
  must(cluster_.tune(changes));
  EXPECT_THAT(settle(2).blocked(), testing::IsEmpty());
  changes.set_target_mttf_years(years * 2);
  must(cluster_.tune(changes));
  EXPECT_THAT(settle(2).blocked(), testing::Contains(testing::HasSubstr("too few nodes keep")));
  add_nodes(1);
  EXPECT_GT(settle(2).mttf_years(), years * 2);
  changes.set_target_mttf_years(1e90);
  must(cluster_.tune(changes));
  EXPECT_THAT(settle(3).blocked(), testing::Contains(testing::HasSubstr("--max-parity 3 keeps")));
}

TEST_F(Reshaping, NodesThatFailMoreOftenShortenTheEstimate) {
  fill(20);
  const double years = settle(2).mttf_years();
  pb::Settings changes;
  changes.set_node_failure_rate(2);
  must(cluster_.tune(changes));
  // It takes three failures at once, and each is ten times as likely as by default.
  EXPECT_NEAR(years / settle(2).mttf_years(), 1000, 50);
}

TEST_F(Reshaping, AFilteredScanIsCompleteDuringSplitsAndMergesWithTwoNodesDown) {
  RecordStore records(first_.client);
  std::multiset<std::string> wanted;
  for (int i = 0; i < 300; ++i) {
    const std::string key = (i % 2 == 0 ? "a" : "b") + std::to_string(i);
    must(first_.run(records.put(key, noise(90) + (i % 3 == 0 ? "needle" : ""))));
    if (i % 6 == 0) wanted.insert(key);
  }
  EXPECT_TRUE(must(first_.run(records.erase("a2"))));
  EXPECT_FALSE(must(first_.run(records.erase("a2"))));
  RecordStore other(second_.client);
  for (int round = 0; round < 4; ++round) {
    set_bucket_size(round % 2 == 0 ? 4 : 1000);
    for (int scans = 0; scans < 60; ++scans, idle(20ms)) {
      std::multiset<std::string> seen;
      must(second_.run(other.scan({"a", "needle"}, [&](auto key, auto) { seen.emplace(key); })));
      ASSERT_EQ(seen, wanted);
    }
    if (round == 2) {
      cluster_.kill(1);
      cluster_.kill(4);
    }
  }
}

}  // namespace
}  // namespace lhrs::sim

#include <gmock/gmock.h>

#include "fs/data/block_map.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

// One file of whole stripes, in one group.
class Compaction : public Scenario {
 protected:
  static constexpr uint64_t kBlocks = 96;

  Compaction()
      : content_(noise(kBlocks * kBlockSize)), file_(store(first_, kRootInode, "f", content_)) {
    must(cluster_.await_health(true));
  }

  // The blocks that stay take turns, or they would all be in the same buckets.
  void punch(uint64_t of_four) {
    for (uint64_t block = 0; block < kBlocks; ++block) {
      if ((block + block / 4) % 4 >= of_four) continue;
      const Key key = block_key(file_, block);
      pb::Write erase;
      erase.set_use_reserve(true);
      erase.add_changes()->set_kind(pb::Change::ERASE);
      *erase.mutable_changes(0)->mutable_key() = to_message(key);
      must(first_.run(first_.client.write(FileId::kBlocks, key.hash, erase, Parts(1))));
      content_.replace(block * kBlockSize, kBlockSize, kBlockSize, '\0');
    }
    idle(1s);
  }

  uint32_t node_at(int position) {
    return first_.client.locator().map().view({FileId::kBlocks, 0, 4})->seats(position).node();
  }

  const Shard& shard_at(int position) {
    return *cluster_.shard(node_at(position), {FileId::kBlocks, 0, 4});
  }

  double parity_per_data() {
    must(cluster_.await_health(true));
    must(cluster_.check_parity());
    const pb::FileStatus blocks = must(cluster_.status()).files(0);
    return static_cast<double>(blocks.parity_bytes()) / blocks.data_bytes();
  }

  void expect_whole_without_two_nodes() {
    cluster_.kill(node_at(0));
    cluster_.kill(node_at(3));
    EXPECT_EQ(must(read(second_, *open(second_, file_))), content_);
  }

  static bool moved() { return was_reached("record moved out of a sparse stripe"); }
  static bool purged() { return was_reached("dead cell taken out of its stripe"); }

  std::string content_;
  InodeId file_;
};

TEST_F(Compaction, StripesThatHaveLostThreeOfFourBlocksAreDroppedWithoutUpdatingTheirParity) {
  punch(3);
  EXPECT_EQ(parity_per_data(), 0.5);
  EXPECT_FALSE(purged());
  expect_whole_without_two_nodes();
}

TEST_F(Compaction, AStripeStaysUntilItLosesASecondBlock) {
  punch(1);
  EXPECT_DOUBLE_EQ(parity_per_data(), 2.0 / 3);
  EXPECT_FALSE(moved());
  punch(2);
  EXPECT_EQ(parity_per_data(), 0.5);
  expect_whole_without_two_nodes();
}

TEST_F(Compaction, WaitsForAnAbsentMemberAndIsNotForgottenInAPowerCut) {
  cluster_.terminate(node_at(5));
  idle(2s);
  punch(3);
  must(cluster_.await_idle());
  EXPECT_FALSE(moved());
  EXPECT_EQ(shard_at(0).stored_bytes(), kBlocks / 16 * kBlockSize) << "the space is free already";
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine) cluster_.cut_power(machine);
  cluster_.start_all();
  EXPECT_EQ(parity_per_data(), 0.5);
  expect_whole_without_two_nodes();
}

TEST_F(Compaction, AFullDiskGetsItsSpaceBackAndMovesItsRecordsOnlyOnceItHasRoom) {
  SimulatedDisk::Room& room = cluster_.disk(node_at(1)).room;
  const auto before = std::exchange(room, SimulatedDisk::Room::kOnlyReserve);
  idle(1s);
  punch(3);
  must(cluster_.await_health(true));
  EXPECT_EQ(shard_at(1).stored_bytes(), kBlocks / 16 * kBlockSize);
  shard_at(1).list_ranks({}, [](Rank rank, const pb::RankRecord& /*record*/) {
    EXPECT_TRUE(is_stripe(rank));
    return true;
  });
  must(cluster_.check_parity());
  room = before;
  idle(25s);
  EXPECT_EQ(parity_per_data(), 0.5);
  expect_whole_without_two_nodes();
}

}  // namespace
}  // namespace lhrs::sim

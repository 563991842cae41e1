#include <gmock/gmock.h>

#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

// One file of whole stripes, whose number of groups follows the bucket size.
class Cloning : public Scenario {
 protected:
  static constexpr uint64_t kBlocks = 512;
  using NodeSlot = std::pair<uint32_t, uint64_t>;

  explicit Cloning(uint32_t nodes = 6)
      : Scenario(with_groups(1), nodes),
        content_(noise(kBlocks * kBlockSize)),
        file_(store(first_, kRootInode, "f", content_)) {
    world_.limits.bytes_to_split_in_place = 1;
    cluster_.kill(0);
    cluster_.start(0);
    must(cluster_.await_health(true));
  }

  static pb::Settings with_groups(uint64_t groups) {
    pb::Settings chosen = settings();
    chosen.set_max_parity(2);
    chosen.set_bucket_size(kBlocks * kBlockSize / 4 / groups * 9 / 8);
    return chosen;
  }
  void ask_for_groups(uint64_t groups) {
    pb::Settings changes;
    changes.set_bucket_size(with_groups(groups).bucket_size());
    must(cluster_.tune(changes));
  }
  void expect_groups(uint64_t groups) {
    must(cluster_.await_health(true));
    must(cluster_.check_parity());
    EXPECT_EQ(must(cluster_.status()).files(0).data_buckets(), 4 * groups);
  }
  void grow_to(uint64_t groups) {
    ask_for_groups(groups);
    expect_groups(groups);
  }
  void await(std::string_view path) {
    world_.run_until([path] { return was_reached(path); }, 1min);
    ASSERT_TRUE(was_reached(path)) << path;
  }

  void learn_of_buckets(uint32_t buckets) {
    must(first_.run([](Locator& locator, uint32_t wanted) -> Task<Status> {
      co_await locator.refresh();
      while (locator.map().file(FileId::kBlocks).buckets() != wanted) co_await locator.refresh();
      co_return Ok{};
    }(first_.client.locator(), buckets)));
  }

  void for_each_record(const std::function<void(uint32_t, const Shard&, Rank, uint64_t)>& visit) {
    for (uint32_t node = 1; node < cluster_.machines(); ++node) {
      for (uint32_t group = 0; group < kBlocks / 4; ++group) {
        const Shard* shard = cluster_.shard(node, {FileId::kBlocks, group, 4});
        if (shard == nullptr) continue;
        shard->list_ranks({}, [&](Rank rank, const pb::RankRecord& record) {
          visit(node, *shard, rank, record.slot());
          return true;
        });
      }
    }
  }
  std::multiset<NodeSlot> slots() {
    std::multiset<NodeSlot> all;
    for_each_record([&](uint32_t node, auto&, Rank, uint64_t slot) { all.emplace(node, slot); });
    return all;
  }
  uint64_t records_outside_stripes() {
    uint64_t count = 0;
    for_each_record([&](uint32_t, const Shard& shard, Rank rank, uint64_t) {
      count += is_stripe(rank) || shard.is_parity() ? 0 : 1;
    });
    return count;
  }

  uint32_t node_at(Position position) {
    return seat_at(*first_.client.locator().map().view({FileId::kBlocks, 0, 4}), position).node();
  }
  // In two neighbouring stripes, of which the first split moves one.
  void rot_at(Position position) {
    for (uint64_t block = 0; block < 8; ++block)
      cluster_.disk(node_at(position)).spoil(content_.substr(block * kBlockSize, 16));
  }

  void expect_whole_without_two_nodes() {
    cluster_.kill(1);
    cluster_.kill(4);
    EXPECT_EQ(must(read(second_, *open(second_, file_))), content_);
  }

  std::string content_;
  InodeId file_;
};

TEST_F(Cloning, SplitsAndMergesLeaveEveryByteInItsSlot) {
  grow_to(4);
  const std::multiset<NodeSlot> before = slots();
  ASSERT_EQ(before.size(), kBlocks / 4 * 6);
  grow_to(16);
  EXPECT_EQ(slots(), before);
  pb::Settings changes;
  changes.set_bucket_size(kBlocks * kBlockSize / 4);
  must(cluster_.tune(changes));
  expect_groups(4);
  EXPECT_EQ(slots(), before);
  EXPECT_EQ(records_outside_stripes(), 0);
  expect_whole_without_two_nodes();
}

TEST_F(Cloning, TheFirstSplitsGiveEveryNodeParity) {
  grow_to(4);
  std::set<uint32_t> with_parity;
  for_each_record([&](uint32_t node, const Shard& shard, Rank, uint64_t) {
    if (shard.is_parity()) with_parity.insert(node);
  });
  EXPECT_EQ(with_parity.size(), 6);
  EXPECT_EQ(records_outside_stripes(), 0);
  expect_whole_without_two_nodes();
}

TEST_F(Cloning, AWriteToASharedSlotChangesNeitherTheCloneNorTheOriginalOfAnother) {
  ask_for_groups(2);
  await("split");
  cluster_.pause(0, 3s);
  const auto handle = open(first_, file_);
  for (uint64_t block = 0; block < kBlocks; block += 3) {
    must(first_.run(write_and_sync(*handle, block * kBlockSize + 7, "new")));
    content_.replace(block * kBlockSize + 7, 3, "new");
  }
  expect_groups(2);
  EXPECT_TRUE(was_reached("shared slot copied on write"));
  EXPECT_TRUE(was_reached("offer of a clone declined"));
  expect_whole_without_two_nodes();
}

TEST_F(Cloning, APowerCutAtAnyMomentLosesNeitherRecordsNorSlots) {
  for (uint64_t turn = 0; turn < 12; ++turn) {
    // Whole stripes again, where the last power cut has parted some.
    learn_of_buckets(turn % 2 == 0 ? 4 : 8);
    content_ = noise(content_.size());
    must(first_.run(write_and_sync(*open(first_, file_), 0, content_)));
    path_counts()["slot shared with a clone"] = 0;
    pb::Settings changes;
    changes.set_bucket_size(with_groups(2).bucket_size() * (turn % 2 == 0 ? 1 : 16));
    must(cluster_.tune(changes));
    await("slot shared with a clone");
    idle(turn * turn * 2ms);
    for (uint32_t machine = 0; machine < cluster_.machines(); ++machine)
      cluster_.cut_power(machine);
    cluster_.start_all();
    expect_groups(turn % 2 == 0 ? 2 : 1);
    ASSERT_EQ(must(read(second_, *open(second_, file_))), content_);
  }
}

TEST_F(Cloning, AScrubFindsRotInASlotThatAWaitingCloneShares) {
  pb::Settings slowly;
  slowly.set_background_rate(kKiB);
  must(cluster_.tune(slowly));
  rot_at(Position{2});
  ask_for_groups(2);
  await("record taken from a clone");
  EXPECT_EQ(must(cluster_.scrub()).lost(), 0);
  ASSERT_LE(must(cluster_.status()).files(0).data_buckets(), 4 + 2) << "its clone still waits";
  expect_groups(2);
}

TEST_F(Cloning, AStripeIsCopiedIfAMemberCannotGetItsShare) {
  rot_at(Position{0});
  ask_for_groups(2);
  must(cluster_.await_health(true));
  EXPECT_EQ(records_outside_stripes(), 4);
  EXPECT_EQ(must(read(second_, *open(second_, file_))), content_);
}

TEST_F(Cloning, ANodeKeepsRoomToCopyEachSlotThatItShares) {
  grow_to(4);
  NodeStore& store = cluster_.shard(1, {FileId::kBlocks, 0, 4})->store();
  const auto held_back = [&store] {
    const uint64_t usable = store.free_bytes();
    return store.space().free - usable - store.ranks().destager().dirty_bytes();
  };
  const uint64_t before = held_back();
  path_counts()["record taken from a clone"] = 0;
  ask_for_groups(8);
  await("record taken from a clone");
  EXPECT_EQ(held_back() - before, kBlocks / 4 / 8 * kBlockSize) << "a share of each stripe";
  expect_groups(8);
  EXPECT_EQ(held_back(), before);
}

TEST_F(Cloning, StripesThatAStaleMountHasStagedAreGivenUpAtOnce) {
  must(read(second_, *open(second_, file_)));
  ask_for_groups(2);
  // New settings make a mount fetch the map, so it must have them before the splits.
  must(second_.run(second_.connect()));
  expect_groups(2);
  content_ = noise(content_.size());
  must(second_.run(write_and_sync(*open(second_, file_), 0, content_)));
  ASSERT_TRUE(was_reached("staged record refused"));
  const Time written = world_.now();
  expect_groups(2);
  EXPECT_LT(world_.now() - written, world_.limits.time_to_publish / 2);
}

TEST_F(Cloning, StripesThatAreWrittenThroughoutTheSplitsStayWhole) {
  ask_for_groups(4);
  for (int file = 0; file < 100 && path_counts()["split"] < 12; ++file)
    store(second_, kRootInode, std::to_string(file), noise(size_t{16} * kBlockSize));
  must(cluster_.await_health(true));
  ASSERT_TRUE(was_reached("staged record refused"));
  EXPECT_EQ(records_outside_stripes(), 0);
}

TEST_F(Cloning, GroupsRestBetweenTheirSplitsOnlyWhileUsersAreAtWork) {
  grow_to(4);
  EXPECT_FALSE(was_reached("cloning rests"));
  const auto handle = must(second_.run(second_.vfs.files().open(file_, O_DIRECT, 1)));
  for (int turn = 0; turn < 1000; ++turn, idle(10ms)) {
    if (turn == 500) ask_for_groups(8);
    must(read(second_, *handle, turn % kBlocks * kBlockSize, kBlockSize));
  }
  EXPECT_TRUE(was_reached("cloning rests"));
  expect_groups(8);
}

TEST_F(Cloning, ASlowSplitTakesNewStripesInLargeBatchesAndTheNextOneFollowsWithoutRest) {
  pb::Settings slowly;
  slowly.set_background_rate(uint64_t{10} * kBlockSize);
  must(cluster_.tune(slowly));
  ask_for_groups(4);
  await("record taken from a clone");
  store(first_, kRootInode, "g", noise(kBlocks * kBlockSize));
  const auto handle = must(second_.run(second_.vfs.files().open(file_, O_DIRECT, 1)));
  for (int turn = 0; turn < 1000; ++turn, idle(10ms))
    must(read(second_, *handle, turn % kBlocks * kBlockSize, kBlockSize));
  ASSERT_GE(path_counts()["split"], 4);
  EXPECT_LT(path_counts()["split copied a record again"], 4);
  EXPECT_FALSE(was_reached("cloning rests"));
}

TEST_F(Cloning, AWriterWaitsForAHalfSplitGroupToKeepItsStripes) {
  ask_for_groups(2);
  await("split");
  idle(5ms);
  cluster_.pause(0, 500ms);
  learn_of_buckets(5);
  store(first_, kRootInode, "g", noise(size_t{32} * kBlockSize));
  must(cluster_.await_health(true));
  EXPECT_TRUE(was_reached("stripe waits for its group"));
  EXPECT_EQ(records_outside_stripes(), 0);
}

class CloningWithSpares : public Cloning {
 protected:
  CloningWithSpares() : Cloning(9) {}
};

TEST_F(CloningWithSpares, ParityThatRisesAndSeatsThatMoveWasteNoClone) {
  pb::Settings changes;
  changes.set_max_parity(3);
  changes.set_parity_step(3);
  must(cluster_.tune(changes));
  grow_to(8);
  EXPECT_EQ(must(cluster_.status()).least_parity(), 3);
  EXPECT_TRUE(was_reached("share of a clone encoded"));
  EXPECT_TRUE(was_reached("seat moved"));
  EXPECT_EQ(records_outside_stripes(), 0);
  expect_whole_without_two_nodes();
}

TEST_F(CloningWithSpares, NothingIsClonedWhileAMemberIsAway) {
  cluster_.terminate(node_at(Position{5}));
  idle(2s);
  ask_for_groups(2);
  must(cluster_.await_idle());
  EXPECT_EQ(must(cluster_.status()).files(0).data_buckets(), 8);
  EXPECT_FALSE(was_reached("record taken from a clone"));
}

}  // namespace
}  // namespace lhrs::sim

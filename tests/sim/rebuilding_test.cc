#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

// One group with many slices of ranks.
class Rebuilding : public Scenario {
 protected:
  static constexpr uint64_t kBlocks = 6000;
  static constexpr uint64_t kBytes = kBlocks * kBlockSize;
  static constexpr GroupId kOnlyGroup{FileId::kBlocks, 0, 4};

  Rebuilding() : Scenario(in_one_group()), content_(noise(kBytes)) {
    file_ = store(first_, kRootInode, "f", content_);
    must(cluster_.await_health(true));
  }

  uint32_t node_at(int position) {
    return first_.client.locator().map().view(kOnlyGroup)->seats(position).node();
  }
  // Since the last call, by all nodes.
  uint64_t take(uint64_t SimulatedDisk::* counter) {
    uint64_t sum = 0;
    for (uint32_t node = 1; node < cluster_.machines(); ++node)
      sum += std::exchange(cluster_.disk(node).*counter, 0);
    return sum;
  }
  void replace_disks(const std::vector<int>& positions) {
    // So that a rebuild takes seconds.
    world_.limits.ranks_per_slice = 8;
    for (const int position : positions)
      world_.delays.try_emplace(Cluster::host(node_at(position)), 20ms);
    for (const int position : positions) cluster_.wipe(node_at(position));
    idle(3s);
    take(&SimulatedDisk::read_bytes);
    cluster_.start_all();
  }
  uint64_t stored_on(uint32_t node) const {
    const Shard* shard = cluster_.shard(node, kOnlyGroup);
    return shard == nullptr ? 0 : shard->stored_bytes();
  }
  void expect_intact() {
    must(cluster_.await_health(true));
    must(cluster_.check_parity());
    EXPECT_TRUE(must(read(second_, *open(second_, file_), 0, kBytes)) == content_);
  }
  void make_reads_slow() {
    world_.cold_reads = 1;
    for (uint32_t node = 1; node < cluster_.machines(); ++node)
      cluster_.disk(node).read_time = 20ms;
  }
  // Of a data member. The first lies in the first slice of a scrub.
  void spoil_block(uint64_t block) {
    for (int position = 0; position < 4; ++position) {
      if (cluster_.disk(node_at(position)).spoil(content_.substr(block * kBlockSize, kPageSize)))
        return;
    }
    FAIL() << "no disk has the block";
  }
  uint64_t saved_ranks() {
    const pb::ScrubProgress& saved = volume().scrub();
    return saved.passes().empty() ? 0 : saved.passes(0).found().checked();
  }
  const pb::Volume& volume() {
    must(first_.run(first_.connect()));
    return first_.client.locator().map().volume();
  }
  static Task<> scrub_for(User& caller, std::optional<uint64_t>& checked) {
    pb::Request request;
    request.mutable_scrub();
    if (const auto reply = co_await caller.ask(request)) checked = reply->scrubbed().checked();
  }
  void await_half_a_scrub() {
    for (int turn = 0; turn < 600 && saved_ranks() < kBlocks * 3 / 4; ++turn) idle(100ms);
    ASSERT_GE(saved_ranks(), kBlocks * 3 / 4);
  }

  std::string content_;
  InodeId file_{};
};

class RebuildingTwo : public Rebuilding, public testing::WithParamInterface<std::vector<int>> {};

TEST_P(RebuildingTwo, ReadsTheSurvivorsOnce) {
  replace_disks(GetParam());
  must(cluster_.await_health(true));
  EXPECT_THAT(take(&SimulatedDisk::read_bytes),
              testing::AllOf(testing::Ge(kBytes), testing::Le(kBytes * 6 / 5)));
  expect_intact();
}

TEST_P(RebuildingTwo, TakesInWhatIsWrittenMeanwhile) {
  const auto handle = open(first_, file_);
  // The second falls behind, so that its shares are kept for long.
  world_.delays[Cluster::host(node_at(GetParam().back()))] = 40ms;
  replace_disks(GetParam());
  for (int turn = 0; turn < 80; ++turn) {
    const std::string mark = noise(8);
    for (int piece = 0; piece < 32; ++piece) {
      const uint64_t offset = world_.below(kBytes - mark.size());
      content_.replace(offset, mark.size(), mark);
      must(handle->file->write(offset, Bytes::copy_of(mark)));
    }
    must(first_.run(handle->file->flush()));
    idle(50ms);
  }
  EXPECT_TRUE(was_reached("share kept for another learner"));
  world_.delays.clear();
  expect_intact();
}

TEST_P(RebuildingTwo, TheLaterJoinsTheEarlierWhereThatIs) {
  const uint32_t earlier = node_at(GetParam().front());
  const uint32_t later = node_at(GetParam().back());
  replace_disks(GetParam());
  cluster_.kill(later);
  ASSERT_TRUE(world_.run_until([&] { return stored_on(earlier) > kBytes / 16; }, 20s));
  cluster_.start(later);
  must(cluster_.await_health(true));
  EXPECT_TRUE(was_reached("learner joined another under way"));
  EXPECT_LT(take(&SimulatedDisk::read_bytes), kBytes * 3 / 2);
  expect_intact();
}

INSTANTIATE_TEST_SUITE_P(Seats, RebuildingTwo,
                         testing::Values(std::vector{0, 2}, std::vector{1, 4}, std::vector{4, 5}));

TEST_F(Rebuilding, ALearnerThatStallsDoesNotStopTheOther) {
  const uint32_t stalled = node_at(2);
  const uint32_t other = node_at(0);
  world_.limits.most_unsynced_records = 64;
  replace_disks({0, 2});
  ASSERT_TRUE(world_.run_until([&] { return stored_on(stalled) > 0; }, 10s));
  cluster_.disk(stalled).hangs_until = world_.now() + 9s;
  const uint64_t before = stored_on(other);
  idle(8s);
  EXPECT_TRUE(was_reached("learner left behind"));
  EXPECT_GT(stored_on(other), before + kBytes / 8);
  EXPECT_LT(stored_on(stalled), kBytes / 8);
  expect_intact();
}

TEST_F(Rebuilding, RanksFollowTheOrderOfTheSlots) {
  std::vector<uint64_t> slots;
  cluster_.shard(node_at(1), kOnlyGroup)->list_ranks({}, [&](Rank, const pb::RankRecord& record) {
    slots.push_back(record.slot());
    return true;
  });
  ASSERT_EQ(slots.size(), kBlocks / 4);
  uint64_t far_jumps = 0;
  for (size_t i = 1; i < slots.size(); ++i)
    far_jumps += std::max(slots[i], slots[i - 1]) - std::min(slots[i], slots[i - 1]) > 64 ? 1 : 0;
  EXPECT_EQ(far_jumps, 0);
}

using Scrubbing = Rebuilding;

TEST_F(Scrubbing, TheParityIsComparedWhileItsDataIsInTheCache) {
  make_reads_slow();
  take(&SimulatedDisk::fetched_bytes);
  EXPECT_GE(must(cluster_.scrub()).checked(), kBlocks * 3 / 2);
  EXPECT_LT(take(&SimulatedDisk::fetched_bytes), kBytes * 2);
}

TEST_F(Scrubbing, ARequestGoesOnWhereItWasAfterARestart) {
  const uint64_t records = must(cluster_.scrub()).checked();
  spoil_block(0);
  spoil_block(kBlocks - 1);
  make_reads_slow();
  {
    std::optional<uint64_t> checked;
    User caller(world_, "caller");
    caller.spawn(scrub_for(caller, checked));
    await_half_a_scrub();
  }
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine) cluster_.kill(machine);
  cluster_.start_all();
  must(cluster_.await_health(false));
  take(&SimulatedDisk::fetched_bytes);
  const pb::Scrubbed found = must(cluster_.scrub());
  EXPECT_TRUE(was_reached("scrub resumed"));
  EXPECT_EQ(found.checked(), records);
  EXPECT_EQ(found.repaired(), 2);
  EXPECT_LT(take(&SimulatedDisk::fetched_bytes), kBytes);
  EXPECT_FALSE(volume().has_scrub());
  world_.cold_reads = 0;
  spoil_block(0);
  EXPECT_EQ(must(cluster_.scrub()).repaired(), 1);
}

TEST_F(Scrubbing, AMemberThatWasAwayForAMomentGoesOnWhereItWas) {
  const uint64_t records = must(cluster_.scrub()).checked();
  make_reads_slow();
  std::optional<uint64_t> checked;
  User caller(world_, "caller");
  caller.spawn(scrub_for(caller, checked));
  idle(1s);
  cluster_.kill(node_at(1));
  idle(3s);
  ASSERT_FALSE(checked);
  cluster_.start(node_at(1));
  ASSERT_TRUE(world_.run_until([&] { return checked.has_value(); }, 5min));
  EXPECT_EQ(checked, records);
}

TEST_F(Scrubbing, EndsBesideAWriterThatIsFaster) {
  make_reads_slow();
  std::optional<uint64_t> checked;
  User caller(world_, "caller");
  caller.spawn(scrub_for(caller, checked));
  const auto handle = open(first_, file_);
  const std::string more = noise(kBytes / 10);
  for (uint64_t end = kBytes; !checked && end < 30 * kBytes; end += more.size()) {
    must(first_.run(write_and_sync(*handle, end, more)));
    idle(1s);
  }
  EXPECT_THAT(checked, testing::Optional(testing::Lt(3 * kBlocks)));
}

TEST_F(Scrubbing, AScheduledOneEndsThoughTheCoordinatorKeepsRestarting) {
  make_reads_slow();
  const int64_t last = volume().scrubbed_at();
  pb::Settings changes;
  changes.set_scrub_every_ms(1000);
  must(cluster_.tune(changes));
  int restarts = 0;
  for (; restarts < 40 && volume().scrubbed_at() == last; ++restarts) {
    cluster_.kill(0);
    cluster_.start(0);
    idle(4s);
  }
  EXPECT_THAT(restarts, testing::AllOf(testing::Gt(2), testing::Lt(40)));
}

TEST_F(Scrubbing, ARequestAlsoReadsWhatAScheduledOneHasPassed) {
  make_reads_slow();
  pb::Settings changes;
  changes.set_scrub_every_ms(1000);
  must(cluster_.tune(changes));
  await_half_a_scrub();
  spoil_block(0);
  EXPECT_EQ(must(cluster_.scrub()).repaired(), 1);
}

}  // namespace
}  // namespace lhrs::sim

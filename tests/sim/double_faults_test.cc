#include "common/runtime/coverage.h"
#include "fs/admin/snapshots.h"
#include "fs/fsck/fsck.h"
#include "tests/sim/numbered_records.h"
#include "tests/sim/samples.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

using testing::Contains;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

constexpr GroupId kGroup{FileId::kBlocks, 0, 4};

uint64_t first_in(uint32_t column, uint64_t from = 0) {
  while (numbered_key(from).hash % 4 != column) ++from;
  return from;
}

bool is_learning(const Cluster& cluster, uint32_t node) {
  const Shard* shard = cluster.shard(node, kGroup);
  return shard != nullptr && !shard->record().whole() &&
         shard->record().view().epoch() == shard->record().joined_epoch();
}

// One group of `blocks`, and nothing mounted, so that only the test writes.
class DoubleFaults : public testing::Test {
 protected:
  static constexpr uint32_t kParity = 4;  // its position
  static constexpr uint64_t kCount = 80;

  explicit DoubleFaults(uint32_t nodes = 5, const std::string& scheme = "lhrs", uint32_t parity = 1)
      : cluster_(world_, settings(scheme, parity), nodes) {
    must(samples_.put(0, kCount));
    must(cluster_.await_health(true));
  }

  static pb::Settings settings(const std::string& scheme, uint32_t parity) {
    pb::Settings settings = tiny_settings(4, parity);
    settings.set_bucket_size(kGiB);
    settings.set_scheme(scheme);
    settings.set_max_parity(parity);
    return settings;
  }

  uint32_t node_at(uint32_t position) { return view().seats(static_cast<int>(position)).node(); }
  pb::View view() {
    must(tool_.run(tool_.connect()));
    return *tool_.client.locator().map().view(kGroup);
  }
  static uint64_t count_in(uint32_t column, uint64_t end = kCount) {
    uint64_t count = 0;
    for (uint64_t number = 0; number < end; ++number)
      count += numbered_key(number).hash % 4 == column ? 1 : 0;
    return count;
  }
  // The record that takes the rank of column 0's first, once that is erased.
  uint64_t next_to_be_compacted() {
    const Shard& shard = *cluster_.shard(node_at(0), kGroup);
    const auto rank_of = [&](uint64_t number) {
      return shard.find(0, numbered_key(number).name).value_or(Rank{});
    };
    uint64_t last = first_in(0);
    for (uint64_t next = last; next < kCount; next = first_in(0, next + 1)) {
      if (series_of(rank_of(next)) == series_of(rank_of(last)) && rank_of(next) > rank_of(last))
        last = next;
    }
    return last;
  }
  // The records of columns 0 and 1 that share their rank with one of the other.
  uint64_t count_neighbours() {
    uint64_t count = 0;
    cluster_.shard(node_at(kParity), kGroup)->list_ranks({}, [&](Rank, const auto& record) {
      count += is_live(cell_at(record.cells(), 0)) && is_live(cell_at(record.cells(), 1)) ? 2 : 0;
      return true;
    });
    return count;
  }
  // In column 0 and in column 1, each in a size class of its own.
  void add_records_without_neighbours() {
    for (const uint32_t column : {0, 1}) {
      const uint64_t number = first_in(column, kCount);
      must(samples_.put(number, number + 1, kBlockSize << (1 + column)));
    }
  }
  void stop(uint32_t node) {
    cluster_.terminate(node);
    cluster_.idle(2s);
  }
  void replace_folder(uint32_t node) {
    cluster_.wipe(node);
    cluster_.start_all();
    cluster_.idle(5s);
  }
  void set_rebuild_after(Duration time) {
    pb::Settings changes;
    changes.set_rebuild_after_ms(to_milliseconds(time));
    must(cluster_.tune(changes));
  }
  pb::VolumeStatus status() { return must(cluster_.status()); }
  pb::AcceptedLoss accept_loss() {
    pb::Request request;
    request.mutable_accept_loss();
    const pb::Reply reply = must(tool_.run(tool_.ask(request)));
    must(cluster_.await_health(true));
    return reply.accepted_loss();
  }
  void expect_whole() {
    must(cluster_.await_health(true));
    must(samples_.check());
    must(cluster_.check_parity());
  }

  World world_{11};
  Cluster cluster_;
  Samples samples_{cluster_};
  User tool_{world_, "tool"};
};

class WithASpare : public DoubleFaults {
 protected:
  WithASpare() : DoubleFaults(6) {}
};

// A file was overwritten and closed, its data node lost that with the power, and all were killed.
class CrashOfAll : public Scenario {
 protected:
  CrashOfAll() : Scenario(settings("lhrs", "rs8", 1), 5) {
    const InodeId file = store(first_, kRootInode, "f", old_);
    must(first_.run(first_.vfs.stop()));
    must(second_.run(second_.vfs.stop()));
    must(cluster_.await_health(true));
    key_ = block_key(file, 0);
    const ClusterMap& map = first_.client.locator().map();
    const uint32_t data = map.server_of(FileId::kBlocks, BucketId(key_.hash % 4))->id();
    parity_ = map.view(kGroup)->seats(4).node();
    const SimulatedDisk before = cluster_.disk(data);
    pb::Write request;
    *request.add_changes()->mutable_key() = to_message(key_);
    must(first_.run(
        first_.client.write(FileId::kBlocks, key_.hash, request, {Bytes::copy_of(new_)})));
    for (uint32_t machine = 0; machine <= 5; ++machine) cluster_.kill(machine);
    cluster_.disk(data).go_back_to(before);
    for (uint32_t machine = 0; machine <= 5; ++machine) {
      if (machine != parity_) cluster_.start(machine);
    }
  }

  std::string content() {
    pb::Read request;
    request.add_names(key_.name);
    return std::string(must(first_.run(first_.client.read(FileId::kBlocks, key_.hash, request)))
                           .records.at(0)
                           .bytes.text());
  }

  std::string old_ = noise(kBlockSize);
  std::string new_ = noise(kBlockSize);
  Key key_;
  uint32_t parity_ = 0;
};

TEST_F(CrashOfAll, TheGroupWaitsForTheMemberThatMayHoldMore) {
  idle(50s);
  const pb::VolumeStatus status = must(cluster_.status());
  EXPECT_EQ(status.health(), pb::VolumeStatus::UNAVAILABLE);
  EXPECT_THAT(status.awaited_nodes(), ElementsAre(parity_));
  EXPECT_THAT(status.work(), Contains(HasSubstr("for node " + std::to_string(parity_))));
  cluster_.start(parity_);
  EXPECT_EQ(content(), new_);
  must(cluster_.await_health(true));
  EXPECT_THAT(must(cluster_.status()).blocked(), IsEmpty());
}

TEST_F(CrashOfAll, WritesOfAMemberThatReturnsTooLateAreNamedUntilTheLossIsAccepted) {
  idle(70s);
  EXPECT_EQ(must(cluster_.status()).health(), pb::VolumeStatus::DEGRADED);
  EXPECT_EQ(content(), old_);
  for (int starts = 0; starts < 2; ++starts) {
    cluster_.start(parity_);
    must(cluster_.await_health(true));
    EXPECT_THAT(must(cluster_.status()).blocked(), ElementsAre(HasSubstr("were dropped")));
    EXPECT_THAT(must(first_.run(fsck(first_.client, {.repair = true}))).dropped,
                ElementsAre(HasSubstr("'/f'")));
    cluster_.cut_power(parity_);
  }
  must(cluster_.await_health(true));
  EXPECT_THAT(must(first_.run(fsck(first_.client, {.accept_loss = true}))).dropped,
              ElementsAre(HasSubstr("'/f'")));
  must(cluster_.await_health(true));
  EXPECT_THAT(must(cluster_.status()).blocked(), IsEmpty());
  must(cluster_.check_parity());
}

TEST_F(CrashOfAll, AcceptingTheLossEndsTheWait) {
  idle(5s);
  const Time start = world_.now();
  EXPECT_THAT(must(first_.run(fsck(first_.client, {.accept_loss = true}))).faults, IsEmpty());
  EXPECT_LT(world_.now() - start, 10s);
  EXPECT_EQ(content(), old_);
}

TEST_F(DoubleFaults, AfterACleanStopOfAllNobodyWaitsForANodeThatStaysDown) {
  const uint32_t missing = node_at(kParity);
  cluster_.kill(0);
  for (uint32_t node = 1; node <= 5; ++node) cluster_.terminate(node);
  cluster_.idle(5s);
  for (uint32_t machine = 0; machine <= 5; ++machine) {
    cluster_.cut_power(machine);
    if (machine != missing) cluster_.start(machine);
  }
  cluster_.idle(5s);
  EXPECT_EQ(status().health(), pb::VolumeStatus::DEGRADED);
  must(samples_.check());
}

TEST_F(WithASpare, ANodeWhoseDiskHangsIsLeftOutNamedAndTakenBack) {
  const uint32_t node = node_at(0);
  cluster_.disk(node).hangs_until = kNever;
  const Time start = world_.now();
  must(samples_.put(0, kCount));
  EXPECT_LT(world_.now() - start, 15s);
  const pb::VolumeStatus hung = status();
  EXPECT_EQ(hung.health(), pb::VolumeStatus::DEGRADED);
  EXPECT_TRUE(hung.nodes(static_cast<int>(node) - 1).disk_hangs());
  EXPECT_THAT(hung.blocked(), Contains(HasSubstr("node " + std::to_string(node) + " hangs")));
  cluster_.disk(node).hangs_until = {};
  expect_whole();
  EXPECT_EQ(node_at(0), node);
}

TEST_F(WithASpare, ANodeWhoseDiskHangsCanBeDrained) {
  const uint32_t node = node_at(kParity);
  cluster_.disk(node).hangs_until = kNever;
  must(samples_.put(0, kCount));
  must(cluster_.drain(node));
  cluster_.idle(10s);
  EXPECT_THAT(status().drained(), ElementsAre(node));
  expect_whole();
}

TEST_F(DoubleFaults, ADiskThatOnlyCrawlsStaysOut) {
  const uint32_t node = node_at(0);
  cluster_.disk(node).hangs_until = kNever;
  must(samples_.put(0, kCount));
  const uint64_t epoch = view().epoch();
  cluster_.disk(node).hangs_until = {};
  cluster_.disk(node).sync_time = 11s;
  cluster_.idle(1min);
  EXPECT_EQ(view().epoch(), epoch);
}

TEST_F(DoubleFaults, RotStaysRepairableWhileTheParityIsAwayAndScrubCountsIt) {
  const uint32_t data = node_at(0);
  stop(node_at(kParity));
  const uint64_t last = next_to_be_compacted();
  must(samples_.erase(first_in(0), first_in(0) + 1));
  ASSERT_TRUE(cluster_.disk(data).spoil(samples_.value(last)));
  cluster_.idle(5s);
  EXPECT_EQ(must(cluster_.scrub()).lost(), 1);
  cluster_.start_all();
  expect_whole();
  EXPECT_EQ(must(cluster_.scrub()).lost(), 0);
}

TEST_F(WithASpare, ASplitWaitsForTheParityThatARottenRecordNeeds) {
  const uint32_t data = node_at(0);
  stop(node_at(kParity));
  for (uint64_t next = first_in(0); next < kCount; next = first_in(0, next + 1))
    ASSERT_TRUE(cluster_.disk(data).spoil(samples_.value(next)));
  pb::Settings changes;
  changes.set_bucket_size(uint64_t{16} * kBlockSize);
  must(cluster_.tune(changes));
  cluster_.idle(10s);
  EXPECT_THAT(status().blocked(), Contains(HasSubstr("cannot be decoded until")));
  cluster_.start_all();
  expect_whole();
  EXPECT_GT(status().files(0).data_buckets(), 4);
}

TEST_F(DoubleFaults, APowerCutAtAnyMomentOfAnOverwriteDamagesNoSlot) {
  const Key key = numbered_key(0);
  for (int round = 1; round <= 12; ++round) {
    pb::Write request;
    request.add_changes()->set_kind(pb::Change::UPDATE);
    *request.mutable_changes(0)->mutable_key() = to_message(key);
    must(tool_.run(tool_.connect()));
    must(tool_.run(tool_.client.write(FileId::kBlocks, key.hash, request,
                                      {Bytes::copy_of("round " + std::to_string(round))})));
    cluster_.idle(round * 50ms);
    for (uint32_t node = 1; node < cluster_.machines(); ++node) cluster_.cut_power(node);
    must(cluster_.await_health(true));
    const pb::Scrubbed scrubbed = must(cluster_.scrub());
    ASSERT_EQ(scrubbed.repaired() + scrubbed.lost(), 0) << "round " << round;
    cluster_.idle(1s);
  }
}

TEST_F(DoubleFaults, ScrubCountsARecordThatIsMarkedAsLost) {
  const uint32_t parity = node_at(kParity);
  ASSERT_TRUE(cluster_.disk(node_at(0)).spoil(samples_.value(next_to_be_compacted())));
  replace_folder(parity);
  must(samples_.erase(first_in(0), first_in(0) + 1));
  must(cluster_.await_health(true));
  must(cluster_.check_parity());
  EXPECT_EQ(must(samples_.count_lost()), 1);
  EXPECT_EQ(must(cluster_.scrub()).lost(), 1);
}

TEST_F(WithASpare, ARebuildGoesToTheSpareIfTheNewDiskIsTooSmall) {
  must(samples_.put(kCount, 8 * kCount));
  const uint32_t node = node_at(0);
  cluster_.disk(node).capacity = count_in(0, 8 * kCount) * kBlockSize;
  replace_folder(node);
  must(samples_.put(0, kCount));
  expect_whole();
  EXPECT_NE(node_at(0), node);
}

TEST_F(DoubleFaults, ARebuildThatFitsNowhereWaitsAndWritesGoOn) {
  must(samples_.put(kCount, 8 * kCount));
  const uint32_t node = node_at(kParity);
  cluster_.disk(node).capacity = count_in(0, 8 * kCount) * kBlockSize;
  replace_folder(node);
  must(samples_.put(0, kCount));
  EXPECT_THAT(status().blocked(), Contains(HasSubstr("no room to build")));
  cluster_.disk(node).capacity = kGiB;
  expect_whole();
}

TEST_F(WithASpare, ARebuildIsCalledOffIfItsDiskFillsMeanwhile) {
  must(samples_.put(kCount, 20 * kCount));
  pb::Settings changes;
  changes.set_background_rate(2 * kKiB);
  must(cluster_.tune(changes));
  const uint32_t node = node_at(0);
  replace_folder(node);
  ASSERT_EQ(view().seats(0).role(), pb::LEARNER);
  cluster_.disk(node).room = SimulatedDisk::Room::kOnlyReserve;
  must(samples_.put(0, kCount));
  EXPECT_NE(node_at(0), node);
}

TEST_F(WithASpare, ANewMemberOnAFullDiskIsNotPromotedEvenIfItHasNothingToFetch) {
  must(samples_.erase_all());
  must(cluster_.await_health(true));
  const uint32_t node = node_at(kParity);
  cluster_.wipe(node);
  cluster_.start(node);
  // Once the coordinator has found room for it.
  ASSERT_TRUE(world_.run_until([&] { return cluster_.shard(node, kGroup) != nullptr; }, 5s));
  cluster_.disk(node).room = SimulatedDisk::Room::kOnlyReserve;
  cluster_.pause(node, 150ms);
  cluster_.idle(2s);
  must(samples_.put(0, kCount));
}

TEST_F(DoubleFaults, AMoveWhoseHolderIsAwayDoesNotMakeRotFinal) {
  must(samples_.put(kCount, 40 * kCount));
  pb::Settings changes;
  changes.set_background_rate(2 * kKiB);
  must(cluster_.tune(changes));
  for (int added = 0; added < 5; ++added) cluster_.add_machine();
  for (const Time end = world_.now() + 20s; !view().has_successor(); cluster_.idle(10ms))
    ASSERT_LT(world_.now(), end);
  const uint32_t position = view().successor().position();
  const uint32_t holder = node_at(position);
  const uint32_t column = position == 0 ? 1 : 0;
  for (uint64_t number = 0; number < 40 * kCount; ++number) {
    if (numbered_key(number).hash % 4 == column && number % 16 == 0) {
      ASSERT_TRUE(cluster_.disk(node_at(column)).spoil(samples_.value(number)));
    }
  }
  stop(holder);
  changes.set_background_rate(kGiB);
  must(cluster_.tune(changes));
  cluster_.idle(10s);
  cluster_.start(holder);
  expect_whole();
}

// The positions of the node that was away, and of the one that loses its folder.
class AbsenceAndLoss : public DoubleFaults,
                       public testing::WithParamInterface<std::tuple<std::string, int, int>> {
 protected:
  AbsenceAndLoss() : DoubleFaults(5, std::get<0>(GetParam())) {}
};

TEST_P(AbsenceAndLoss, AMemberThatMissedNothingIsComplete) {
  const uint32_t wiped = node_at(std::get<2>(GetParam()));
  stop(node_at(std::get<1>(GetParam())));
  must(samples_.check());
  replace_folder(wiped);
  expect_whole();
}

INSTANTIATE_TEST_SUITE_P(DoubleFaults, AbsenceAndLoss,
                         testing::Values(std::tuple("lhrs", 0, 1), std::tuple("lhrs", 0, 4),
                                         std::tuple("lhrs", 4, 1), std::tuple("lhs", 0, 1),
                                         std::tuple("lhg", 0, 1), std::tuple("lhg", 0, 4)));

TEST_F(WithASpare, AReplacedMemberMakesUpForALossWhileItsSeatIsRebuilt) {
  const uint32_t away = node_at(0);
  const uint32_t wiped = node_at(1);
  pb::Settings changes;
  changes.set_background_rate(1);
  must(cluster_.tune(changes));
  must(samples_.put(kCount, 8 * kCount));
  must(cluster_.await_health(true));
  set_rebuild_after(1s);
  stop(away);
  ASSERT_NE(node_at(0), away);
  ASSERT_EQ(view().seats(0).role(), pb::LEARNER);
  replace_folder(wiped);
  EXPECT_EQ(node_at(0), away);
  changes.set_background_rate(kGiB);
  must(cluster_.tune(changes));
  expect_whole();
}

TEST_F(DoubleFaults, ALeaderThatIsCutOffServesNothingStaleOnceAnAbsentMemberTakesOver) {
  const uint32_t leader = node_at(0);
  const uint32_t parity = node_at(kParity);
  stop(parity);
  const uint64_t number = first_in(0);
  must(samples_.check());
  const pb::NodeInfo info = *tool_.client.locator().map().node(NodeId{leader});
  for (uint32_t other = 0; other <= 5; ++other) {
    world_.cut(Cluster::host(leader), Cluster::host(other));
    world_.cut(Cluster::host(other), Cluster::host(leader));
  }
  world_.cut("sampler", Cluster::host(leader));
  cluster_.start(parity);
  must(samples_.put(number, number + 1));
  pb::Request request;
  pb::Access& access = *request.mutable_access();
  access.set_group_size(4);
  access.set_hash(numbered_key(number).hash);
  access.mutable_read()->add_names(numbered_key(number).name);
  EXPECT_TRUE(tool_.run(tool_.client.caller().call(&info, request)).is(Code::kUnavailable));
}

TEST_F(DoubleFaults, MembersThatNeedEachOtherOnlyForNoticesGoOnWithout) {
  stop(node_at(kParity));
  world_.cut(Cluster::host(node_at(0)), Cluster::host(node_at(1)));
  must(samples_.put(0, kCount));
  EXPECT_TRUE(was_reached("notices given up"));
}

class Salvage : public DoubleFaults, public testing::WithParamInterface<std::string> {
 protected:
  Salvage() : DoubleFaults(5, GetParam()) {}
};

TEST_P(Salvage, OnlyWhatAnAbsentMemberMissedIsLostWithAnotherFolder) {
  const uint32_t wiped = node_at(1);
  stop(node_at(0));
  must(samples_.put(first_in(0), first_in(0) + 1));
  must(cluster_.await_idle());
  replace_folder(wiped);
  ASSERT_EQ(status().health(), pb::VolumeStatus::UNAVAILABLE);
  EXPECT_EQ(accept_loss().outdated_buckets(), 0);
  // That record, and its neighbour in the lost bucket if it has one.
  const uint64_t lost = must(samples_.count_lost());
  EXPECT_THAT(lost, testing::AnyOf(1, 2));
  EXPECT_EQ(must(cluster_.scrub()).lost(), lost);
  must(samples_.put(0, kCount));
  expect_whole();
}

INSTANTIATE_TEST_SUITE_P(DoubleFaults, Salvage, testing::Values("lhrs", "lhs", "lhg"));

TEST_F(DoubleFaults, BeyondParityEveryRankWithOneUnknownRecordIsDecoded) {
  add_records_without_neighbours();
  const uint64_t undecodable = count_neighbours();
  cluster_.wipe(node_at(0));
  replace_folder(node_at(1));
  accept_loss();
  EXPECT_EQ(must(samples_.count_lost()), undecodable);
  must(cluster_.check_parity());
}

TEST_F(DoubleFaults, AParityMemberStandsInForALostNodeThatHasNoSpare) {
  add_records_without_neighbours();
  const uint64_t undecodable = count_neighbours();
  cluster_.kill(node_at(0));
  const uint32_t wiped = node_at(1);
  cluster_.wipe(wiped);
  cluster_.start(wiped);
  cluster_.idle(5s);
  pb::Request request;
  request.mutable_accept_loss();
  must(tool_.run(tool_.ask(request)));
  must(cluster_.await_idle());
  EXPECT_EQ(must(samples_.count_lost()), undecodable);
  must(samples_.put(0, kCount));
  must(samples_.check());
  expect_whole();
}

TEST_F(DoubleFaults, ABucketThatMayHaveMissedChangesIsKeptAndReported) {
  const uint32_t parity = node_at(kParity);
  stop(node_at(0));
  const uint64_t added = first_in(0, kCount);
  must(samples_.put(added, added + 1));
  replace_folder(parity);
  EXPECT_EQ(accept_loss().outdated_buckets(), 1);
  EXPECT_EQ(must(samples_.count_lost()), 1);
  must(cluster_.check_parity());
  EXPECT_TRUE(was_reached("outdated bucket kept"));
}

TEST_F(DoubleFaults, ABucketThatIsKeptShowsNoSnapshotThatItHasMissed) {
  const auto take = [&](const std::string& name) {
    must(tool_.run(create_snapshot(tool_.client, name)));
    return must(snapshot_named(tool_.client, name)).era();
  };
  const uint32_t parity = node_at(kParity);
  const uint64_t seen = take("seen");
  stop(node_at(0));
  const uint64_t added = first_in(0, kCount);
  must(samples_.put(added, added + 1));
  const uint64_t missed = take("missed");
  replace_folder(parity);
  ASSERT_EQ(accept_loss().outdated_buckets(), 1);
  const auto read_as_of = [&](uint64_t era) {
    pb::Read request;
    request.add_names("any");
    request.set_as_of(era);
    return tool_.run(tool_.client.read(FileId::kBlocks, 0, request));
  };
  must(read_as_of(seen));
  EXPECT_TRUE(read_as_of(missed).is(Code::kOutdated));
}

// The node that was away has the only copy of its column, and the other has lost its folder.
TEST(Salvages, ThatAreCutShortAtAnyMomentKeepAsMuch) {
  for (int round = 0; round < 48; ++round) {
    World world(round);
    world.limits.ranks_per_slice = 1;
    pb::Settings settings = tiny_settings(4, 1);
    settings.set_bucket_size(kGiB);
    Cluster cluster(world, settings, 5);
    Samples samples(cluster);
    must(samples.put(0, 24));
    User& tool = cluster.operator_user();
    must(tool.run(tool.connect()));
    const pb::View view = *tool.client.locator().map().view(kGroup);
    const uint32_t away = view.seats(0).node();
    cluster.terminate(away);
    cluster.idle(2s);
    must(samples.put(first_in(0, 24), first_in(0, 24) + 1));
    cluster.start(away);
    // In half of the rounds it has begun to learn, and is no more whole than the empty one.
    world.run_until([&] { return round % 2 == 0 || is_learning(cluster, away); }, 5s);
    cluster.wipe(view.seats(4).node());
    cluster.start_all();
    pb::Request request;
    request.mutable_accept_loss();
    must(tool.run(tool.ask(request)));
    const uint64_t begun = path_counts()["salvage begun"];
    world.run_until([&] { return path_counts()["salvage begun"] > begun; }, 1s);
    cluster.idle(round * 200us);
    cluster.cut_power(round % 3 == 0 ? 0 : away);
    must(cluster.await_health(true));
    EXPECT_EQ(must(samples.count_lost()), 1) << "round " << round;
    must(cluster.check_parity());
  }
}

TEST_F(DoubleFaults, ASalvagedRecordThatHasBecomeEmptyKeepsNoneOfItsOldBytes) {
  const uint64_t number = first_in(0, kCount);
  const uint32_t wiped = node_at(1);
  must(samples_.put(number, number + 1, 3));
  stop(node_at(0));
  must(samples_.put(number, number + 1, 0));
  replace_folder(wiped);
  accept_loss();
  must(samples_.put(number, number + 1, 3));
  expect_whole();
}

// Two data nodes are lost, and the parity file's node dies while their buckets are salvaged.
class SalvageWithoutParity : public DoubleFaults {
 protected:
  SalvageWithoutParity() : DoubleFaults(5, "lhg"), parity_(node_at(kParity)) {
    must(samples_.put(kCount, 20 * kCount));
    const uint32_t wiped = node_at(1);
    stop(node_at(0));
    must(samples_.put(first_in(0), first_in(0) + 1));
    must(cluster_.await_idle());
    replace_folder(wiped);
    pb::Request request;
    request.mutable_accept_loss();
    must(tool_.run(tool_.ask(request)));
    world_.run_until([&] { return cluster_.coordinator().status()->salvaging_buckets() > 0; }, 10s);
    cluster_.kill(parity_);
    cluster_.idle(20s);
  }

  uint32_t parity_;
};

TEST_F(SalvageWithoutParity, MarksNothingAsLostThatTheParityFileCanDecodeOnceItIsBack) {
  must(cluster_.await_health(true));
  EXPECT_THAT(must(samples_.count_lost()), testing::AnyOf(1, 2));
}

TEST_F(SalvageWithoutParity, EndsOnceThatLossIsAcceptedToo) {
  ASSERT_GT(status().salvaging_buckets(), 0);
  pb::Request request;
  request.mutable_accept_loss();
  must(tool_.run(tool_.ask(request)));
  cluster_.idle(10s);
  EXPECT_EQ(status().salvaging_buckets(), 0);
}

class WithParityTwo : public DoubleFaults {
 protected:
  WithParityTwo() : DoubleFaults(6, "lhrs", 2) {}

  void begin_salvage() {
    pb::Request request;
    request.mutable_accept_loss();
    must(tool_.run(tool_.ask(request)));
  }
};

TEST_F(WithParityTwo, ASalvageMarksNothingAsLostWhileAMemberRestarts) {
  must(samples_.put(kCount, 10 * kCount));
  const pb::View before = view();
  stop(before.seats(1).node());
  must(samples_.put(first_in(1), first_in(1) + 1));
  cluster_.wipe(before.seats(0).node());
  replace_folder(before.seats(4).node());
  begin_salvage();
  world_.run_until([&] { return cluster_.coordinator().status()->serving(); }, 10s);
  cluster_.kill(before.seats(5).node());
  cluster_.idle(10s);
  EXPECT_EQ(status().tolerates(), 0);
  must(cluster_.await_health(true));
  EXPECT_THAT(must(samples_.count_lost()), testing::AnyOf(1, 2));
}

TEST_F(WithParityTwo, ALearnerThatWasWholeAMomentAgoIsKeptBeforeAnOldCopy) {
  set_rebuild_after(1h);
  const pb::View before = view();
  stop(before.seats(5).node());
  must(samples_.put(0, 2 * kCount));
  stop(before.seats(0).node());
  const uint64_t added = first_in(0, 2 * kCount);
  must(samples_.put(added, added + 1));
  cluster_.start(before.seats(0).node());
  ASSERT_TRUE(world_.run_until([&] { return is_learning(cluster_, before.seats(0).node()); }, 5s));
  replace_folder(before.seats(4).node());
  accept_loss();
  EXPECT_EQ(must(samples_.count_lost()), 1);
}

TEST(RebuiltCoordinators, FailOverLikeAnyOtherOnceTheyHaveHeardAllNodes) {
  World world(5);
  Cluster cluster(world, tiny_settings(2, 2), 4);
  cluster.wipe(0);
  cluster.start(0);
  must(cluster.await_health(true));
  cluster.kill(1);
  cluster.kill(2);
  must(Samples(cluster).put(0, 8));
}

TEST(NewVolumes, AreNeverReportedAsUnavailableOnceTheyServe) {
  for (uint64_t seed = 0; seed < 40; ++seed) {
    World world(seed);
    pb::Settings settings = tiny_settings(4, 1);
    settings.set_max_parity(1);
    if (seed % 2 == 1) settings.set_scheme("lhg");
    Cluster cluster(world, settings, 6);
    for (uint32_t machine = 0; machine <= 6; ++machine) cluster.wipe(machine);
    cluster.always_creates = true;
    cluster.start_all();
    std::optional<pb::VolumeStatus> first;
    world.run_until(
        [&] {
          if (const auto now = cluster.coordinator().status(); now && now->serving()) first = *now;
          return first.has_value();
        },
        10s);
    ASSERT_TRUE(first.has_value());
    EXPECT_EQ(first.value_or(pb::VolumeStatus()).health(), pb::VolumeStatus::OK) << "seed " << seed;
  }
}

// Each loss comes within moments of a rebuild's end, while its members are being promoted.
class LossAfterLoss : public Scenario, public testing::WithParamInterface<const char*> {
 protected:
  LossAfterLoss() : Scenario(settings(GetParam(), "rs8", 1)) {
    pb::Settings changes;
    changes.set_rebuild_after_ms(60'000);
    must(cluster_.tune(changes));
    content_ = noise(uint64_t{200} * kBlockSize);
    file_ = store(first_, kRootInode, "f", content_);
    must(cluster_.await_health(true));
  }

  // The volume must fail over without waiting for the node, which then returns empty.
  void lose_and_replace(uint32_t node) {
    cluster_.kill(node);
    cluster_.wipe(node);
    const Time lost_at = world_.now();
    // The status is as old as the last poll.
    ASSERT_TRUE(world_.run_until([this] { return !all_are_whole(); }, 2s));
    User user(world_, "reader");
    must(user.run(user.mount()));
    EXPECT_EQ(must(read(user, *open(user, file_))), content_);
    EXPECT_LT(world_.now() - lost_at, 10s);
    cluster_.start(node);
  }
  void linger(uint32_t round) {
    idle(std::chrono::microseconds(world_.random() % (1 << (round % 15))));
  }

  bool tolerates_one() {
    const pb::VolumeStatus status = must(cluster_.status());
    return status.health() == pb::VolumeStatus::OK && status.tolerates() == 1 &&
           std::ranges::all_of(status.nodes(), &pb::NodeStatus::up);
  }
  bool all_are_whole() const {
    return std::ranges::all_of(cluster_.coordinator().groups(), [](const GroupPicture& group) {
      return std::ranges::none_of(group.seats, [](const auto& seat) {
        return seat.state == GroupPicture::State::kDown ||
               seat.state == GroupPicture::State::kBuilding;
      });
    });
  }

  static constexpr uint32_t kRounds = 120;
  std::string content_;
  InodeId file_{};
};

TEST_P(LossAfterLoss, IsSurvivedFromTheFirstMomentThatTheStatusSaysSo) {
  for (uint32_t round = 0; round < kRounds && !HasFailure(); ++round) {
    lose_and_replace(1 + round % 6);
    for (const Time deadline = world_.now() + 2min; !tolerates_one();)
      ASSERT_LT(world_.now(), deadline);
    linger(round);
  }
}

TEST_P(LossAfterLoss, IsSurvivedOnceTheLearnersAreWhole) {
  for (uint32_t round = 0; round < kRounds && !HasFailure(); ++round) {
    lose_and_replace(1 + round % 4);
    ASSERT_TRUE(world_.run_until([this] { return all_are_whole(); }, 2min));
    linger(round);
  }
}

TEST_P(LossAfterLoss, ALearnerThatWasWholeKeepsItsRecordsThroughAPowerCut) {
  for (uint32_t round = 0; round < 8; ++round) {
    const uint32_t learner = 1 + round % 4;
    const auto shard = [&] { return cluster_.shard(learner, kGroup); };
    lose_and_replace(learner);
    ASSERT_TRUE(
        world_.run_until([&] { return shard() != nullptr && shard()->record().whole(); }, 2min));
    const uint64_t bytes = shard()->stored_bytes();
    ASSERT_GT(bytes, 0);
    cluster_.cut_power(learner);
    cluster_.start(learner);
    ASSERT_TRUE(world_.run_until([&] { return shard() != nullptr; }, 1s));
    EXPECT_EQ(shard()->stored_bytes(), bytes) << round;
    must(cluster_.await_health(false));
  }
}

INSTANTIATE_TEST_SUITE_P(Schemes, LossAfterLoss, testing::Values("lhrs", "lhg"),
                         [](const auto& choice) { return choice.param; });

}  // namespace
}  // namespace lhrs::sim

#include "common/runtime/coverage.h"
#include "fs/fsck/fsck.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

using testing::HasSubstr;
using Recovery = Scenario;

TEST_F(Recovery, HealthyGroupsServeWithoutACoordinator) {
  cluster_.kill(0);
  const std::string content = noise(size_t{9} * kBlockSize);
  const InodeId file = store(first_, make(first_, kRootInode, "d", S_IFDIR), "f", content);
  EXPECT_EQ(must(read(second_, *open(second_, file))), content);
}

TEST_F(Recovery, ANodeThatReturnsFetchesOnlyWhatChanged) {
  const InodeId file = store(first_, kRootInode, "f", noise(size_t{64} * kBlockSize));
  cluster_.kill(1);
  must(first_.run(write_and_sync(*open(first_, file), 0, noise(size_t{4} * kBlockSize))));
  const uint64_t before = path_counts()["record fetched"];
  cluster_.start(1);
  must(cluster_.await_health(true));
  // One block, the inode and two leases, of the 16 blocks that the node holds.
  EXPECT_THAT(path_counts()["record fetched"] - before,
              testing::AllOf(testing::Ge(1), testing::Le(8)));
}

TEST_F(Recovery, BeyondParityCallsFailOnlyWhereTheyMustAndOnlyUntilTheNodesReturn) {
  const std::string content = noise(size_t{4} * kBlockSize);
  const InodeId file = store(first_, kRootInode, "f", content);
  const ClusterMap& map = first_.client.locator().map();
  const auto node_of = [&](FileId of, const Key& key) {
    return map.server_of(of, map.image(of).address(key.hash))->id();
  };
  std::set<uint32_t> down;
  for (uint32_t node = 1; down.size() < 3; ++node) {
    if (node != node_of(FileId::kNames, inode_key(file)) &&
        node != node_of(FileId::kBlocks, block_key(file, 0)))
      down.insert(node);
  }
  for (const uint32_t node : down) cluster_.kill(node);
  auto handle = must(second_.run(second_.vfs.files().open(file, O_DIRECT, 1)));
  for (uint64_t block = 0; block < 4; ++block) {
    const Time start = world_.now();
    const auto bytes = read(second_, *handle, block * kBlockSize, kBlockSize);
    if (down.contains(node_of(FileId::kBlocks, block_key(file, block)))) {
      EXPECT_TRUE(bytes.is(Code::kUnavailable));
      EXPECT_GT(world_.now() - start, 25s);
    } else {
      EXPECT_EQ(must(bytes), content.substr(block * kBlockSize, kBlockSize));
    }
  }
  EXPECT_EQ(must(cluster_.status()).health(), pb::VolumeStatus::UNAVAILABLE);
  cluster_.start_all();
  EXPECT_EQ(must(read(second_, *handle)), content);
}

TEST_F(Recovery, AfterALossIsAcceptedEveryRangeReadsRightOrNotAtAll) {
  std::map<InodeId, std::string> files;
  for (int i = 0; i < 12; ++i) {
    const std::string content = noise(size_t{3} * kBlockSize);
    files[store(first_, make(first_, kRootInode, std::to_string(i), S_IFDIR), "f", content)] =
        content;
  }
  for (const uint32_t node : {1, 2, 3}) cluster_.wipe(node);
  cluster_.start_all();
  User tool(world_, "tool");
  must(tool.run(tool.connect()));
  idle(1min);
  EXPECT_EQ(must(cluster_.status()).health(), pb::VolumeStatus::UNAVAILABLE)
      << "nothing may be made anew by itself";
  const FsckReport report = must(tool.run(fsck(tool.client, {.accept_loss = true})));
  EXPECT_THAT(report.faults, testing::IsEmpty());
  EXPECT_THAT(report.damaged, testing::Contains(HasSubstr("is damaged")));
  must(tool.run(tool.mount()));
  std::map<bool, int> outcomes;
  for (const auto& [id, content] : files) {
    const auto handle = tool.run(tool.vfs.files().open(id, O_DIRECT, 1));
    for (uint64_t at = 0; handle && at < content.size(); at += kBlockSize) {
      const auto bytes = read(tool, **handle, at, kBlockSize);
      EXPECT_TRUE(bytes ? *bytes == content.substr(at, kBlockSize) : bytes.is(Code::kDamaged));
      ++outcomes[static_cast<bool>(bytes)];
    }
  }
  EXPECT_EQ(outcomes.size(), 2);
  EXPECT_FALSE(files.contains(store(tool, kRootInode, "new", "content")));
  must(cluster_.await_health(true));
  must(cluster_.check_parity());
}

// With true, the group gets a new parity member after the rot.
class RotWhileParityIsAway : public Recovery, public testing::WithParamInterface<bool> {};

TEST_P(RotWhileParityIsAway, NoSweepChangesAStripeThatOnlyAnAbsentMemberCanRepair) {
  const std::string content = noise(size_t{4} * kBlockSize);
  const InodeId file = store(first_, kRootInode, "f", content);
  idle(2s);
  const ClusterMap& map = first_.client.locator().map();
  const pb::View view = *map.view({FileId::kBlocks, 0, 4});
  cluster_.terminate(view.seats(4).node());
  cluster_.terminate(view.seats(5).node());
  idle(2s);
  const uint32_t holder = view.seats(static_cast<int>(block_key(file, 0).hash % 4)).node();
  ASSERT_TRUE(cluster_.disk(holder).spoil(content.substr(0, kBlockSize)));
  if (GetParam()) {
    for (int added = 0; added < 3; ++added) cluster_.add_machine();
    idle(1s);
    pb::Settings changes;
    changes.set_parity(3);
    changes.set_max_parity(3);
    must(cluster_.tune(changes));
    idle(5s);
    const GroupPicture group = cluster_.coordinator().groups().front();
    ASSERT_EQ(group.seats.at(6).state, GroupPicture::State::kInSync);
  }
  pb::Write erase;
  erase.add_changes()->set_kind(pb::Change::ERASE);
  *erase.mutable_changes(0)->mutable_key() = to_message(block_key(file, 3));
  must(first_.run(first_.client.write(FileId::kBlocks, block_key(file, 3).hash, erase, Parts(1))));
  idle(10s);
  EXPECT_TRUE(was_reached("rank spared for an absent member"));
  EXPECT_FALSE(was_reached("dead cell taken out of its stripe"));
  EXPECT_FALSE(was_reached("compaction of a stripe postponed"));
  cluster_.start_all();
  must(cluster_.await_health(false));
  EXPECT_EQ(must(read(second_, *open(second_, file), 0, kBlockSize)),
            content.substr(0, kBlockSize));
}

INSTANTIATE_TEST_SUITE_P(Recovery, RotWhileParityIsAway, testing::Bool());

TEST_F(Recovery, ASweepOfManyStripesSharesItsSyncsAndWaitsForNoLazyOne) {
  constexpr uint64_t kStripes = 192;
  world_.limits.ranks_per_slice = 1;
  world_.limits.stable_within = 1500ms;
  pb::Settings in_one_group;
  in_one_group.set_bucket_size(kGiB);
  must(cluster_.tune(in_one_group));
  // A process takes its limits when it starts.
  for (uint32_t node = 1; node <= 6; ++node) cluster_.kill(node);
  cluster_.start_all();
  store(first_, kRootInode, "f", noise(size_t{4} * kStripes * kBlockSize));
  must(cluster_.await_health(true));
  must(first_.run(first_.vfs.names().remove(kRootInode, "f", false)));
  ASSERT_TRUE(world_.run_until([] { return was_reached("void stripe dropped"); }, 1min));
  for (uint32_t node = 1; node <= 6; ++node) cluster_.disk(node).sync_time = 30ms;
  const auto all_are_dropped = [] { return path_counts()["void stripe dropped"] >= 4 * kStripes; };
  // With a sync for each, it would take eight times the 5 s that it does.
  EXPECT_TRUE(world_.run_until(all_are_dropped, 7s));
}

TEST_F(Recovery, RotBeyondParityIsAnErrorAndTheFileCanStillBeDeleted) {
  const std::string content = noise(kBlockSize);
  const InodeId file = store(first_, kRootInode, "f", content);
  idle(2s);
  for (uint32_t node = 1; node <= 6; ++node) {
    for (int flips = 0; flips < 9; ++flips) cluster_.disk(node).flip_bit();
  }
  EXPECT_TRUE(read(second_, *open(second_, file)).is(Code::kDamaged));
  EXPECT_EQ(must(cluster_.scrub()).lost(), 1);
  EXPECT_THAT(must(first_.run(fsck(first_.client, {}))).damaged,
              testing::ElementsAre(HasSubstr("'/f'")));
  must(first_.run(first_.vfs.names().remove(kRootInode, "f", false)));
  idle(10s);
  EXPECT_EQ(must(cluster_.status()).files(0).records(), 0);
  must(cluster_.check_parity());
}

TEST_F(Recovery, ALateRequestFromALostFolderDoesNotShutOutItsSuccessor) {
  for (int round = 0; round < 8; ++round) {
    world_.cut("m1", "m0");
    world_.cut("m0", "m1");
    idle(2s);
    cluster_.wipe(1);
    world_.heal();
    cluster_.start(1);
    must(cluster_.await_health(false));
  }
}

TEST_F(Recovery, APowerCutAtAnyMomentOfAMkdirLeavesNoIntent) {
  for (int round = 0; round < 30; ++round) {
    auto user = std::make_unique<User>(world_, "doomed");
    must(user->run(user->mount()));
    make(*user, kRootInode, "f" + std::to_string(round), S_IFIFO);
    user->spawn([](Vfs& vfs, int name) -> Task<> {
      std::ignore = co_await vfs.names().create({}, kRootInode, std::to_string(name), {S_IFDIR});
    }(user->vfs, round));
    idle(round * 300us);
    user.reset();
    for (uint32_t node = 1; node <= 6; ++node) cluster_.cut_power(node);
    cluster_.start_all();
    must(cluster_.await_health(false));
  }
  idle(2min);
  EXPECT_THAT(must(first_.run(fsck(first_.client, {}))).faults, testing::IsEmpty());
}

TEST_F(Recovery, ACoordinatorThatWakesAfterItsSuccessorHasBegunIsDeposed) {
  // The successor gathers the nodes, but they hear from it only after the first has woken.
  cluster_.replace_frozen_coordinator(10s);
  const uint64_t rebuilt = path_counts()["coordinator rebuilt its state"];
  world_.run_until([&] { return path_counts()["coordinator rebuilt its state"] > rebuilt; }, 9s);
  cluster_.pause(0, 15s);
  const uint64_t deposed = path_counts()["coordinator deposed"];
  idle(40s);
  EXPECT_EQ(path_counts()["coordinator deposed"], deposed + 1);
  must(cluster_.await_health(false));
}

TEST_F(Recovery, ASuccessorWaitsForANodeThatOnlyItsPredecessorHasMet) {
  cluster_.replace_frozen_coordinator(10s);
  const uint64_t rebuilt = path_counts()["coordinator rebuilt its state"];
  world_.run_until([&] { return path_counts()["coordinator rebuilt its state"] > rebuilt; }, 9s);
  cluster_.pause(0, 20s);
  const Time wakes = world_.now() + 20s;
  idle(10s);
  const std::string late = Cluster::host(cluster_.add_machine());
  world_.cut(late, "spare");
  idle(wakes - world_.now() - 1s);
  ASSERT_GT(must(cluster_.status()).moved_buckets(), 0);
  world_.at(wakes + 1s, [this] { world_.heal(); });
  for (; world_.now() < wakes + 5s; idle(10ms)) ASSERT_EQ(must(cluster_.status()).tolerates(), 2);
}

TEST_F(Recovery, NodesThatAreToldToStopHandOverWithoutWaitingForALease) {
  const std::string content = noise(size_t{8} * kBlockSize);
  const auto handle = open(first_, store(first_, kRootInode, "f", content));
  const uint64_t waits = path_counts()["old leader's lease waited out"];
  for (uint32_t node = 1; node <= 6; ++node) {
    cluster_.terminate(node);
    for (int writes = 0; writes < 20; ++writes) {
      const Time start = world_.now();
      must(first_.run(write_and_sync(*handle, 0, content)));
      EXPECT_LT(world_.now() - start, kLease / 2);
    }
    idle(500ms);
    ASSERT_FALSE(cluster_.running(node));
    cluster_.start(node);
    must(cluster_.await_health(false));
  }
  EXPECT_EQ(path_counts()["old leader's lease waited out"], waits);
}

TEST_F(Recovery, ACoordinatorThatIsToldToCreateTakesTheVolumeOfItsNodes) {
  const InodeId file = store(first_, kRootInode, "f", "kept");
  cluster_.always_creates = true;
  for (uint32_t machine = 0; machine <= 6; ++machine) cluster_.kill(machine);
  cluster_.wipe(0);
  cluster_.start_all();
  must(cluster_.await_health(false));
  EXPECT_EQ(must(read(second_, *open(second_, file))), "kept");
}

TEST_F(Recovery, ANodeThatHasTakenAnothersPortDoesNotAnswerForIt) {
  pb::NodeInfo node = *first_.client.locator().map().node(NodeId{1});
  pb::Request request;
  request.set_map_since(0);
  must(first_.run(first_.client.caller().call(&node, request)));
  node.set_id(2);
  EXPECT_TRUE(first_.run(first_.client.caller().call(&node, request)).is(Code::kUnavailable));
}

// Mirrored pairs on many nodes, so that the sync of one bucket does not take another's along.
class SeparateGroups : public Scenario {
 protected:
  SeparateGroups() : Scenario(mirrored(), 10) {}
  static pb::Settings mirrored() {
    pb::Settings settings = tiny_settings(1, 1);
    settings.set_max_parity(1);
    return settings;
  }
};

TEST_F(SeparateGroups, KeepBothHalvesOfAMkdirThroughAPowerCut) {
  for (int number = 0; number < 60; ++number) {
    const std::string name = std::to_string(number);
    make(first_, kRootInode, name, S_IFDIR);
    if (number < 40) continue;
    for (uint32_t node = 1; node < cluster_.machines(); ++node) cluster_.cut_power(node);
    must(cluster_.await_health(true));
    must(second_.run(second_.vfs.names().lookup(kRootInode, name)));
  }
  EXPECT_GT(must(cluster_.status()).files(1).data_buckets(), 2);
}

TEST_F(Recovery, TheVolumeScrubsItselfOnSchedule) {
  store(first_, kRootInode, "f", noise(size_t{16} * kBlockSize));
  idle(2s);
  while (cluster_.check_parity()) cluster_.disk(1).flip_bit();
  pb::Request request;
  request.mutable_tune()->set_scrub_every_ms(10000);
  must(first_.run(first_.ask(request)));
  idle(20s);
  must(cluster_.check_parity());
}

TEST_F(Recovery, ASplitWithoutRoomWaitsAndSaysSo) {
  store(first_, kRootInode, "f", noise(size_t{60} * kBlockSize));
  for (uint32_t node = 1; node <= 6; ++node)
    cluster_.disk(node).room = SimulatedDisk::Room::kOnlyReserve;
  pb::Request request;
  request.mutable_tune()->set_bucket_size(uint64_t{8} * kBlockSize);
  must(first_.run(first_.ask(request)));
  idle(5s);
  EXPECT_THAT(must(cluster_.status()).blocked(), testing::Contains(HasSubstr("disk is full")));
  for (uint32_t node = 1; node <= 6; ++node)
    cluster_.disk(node).room = SimulatedDisk::Room::kPlenty;
  idle(5s);
  EXPECT_GT(must(cluster_.status()).files(0).data_buckets(), 4);
}

TEST_F(Recovery, FsckFindsAndMendsEachKindOfFault) {
  const InodeId directory = make(first_, kRootInode, "d", S_IFDIR);
  const InodeId counted = store(first_, directory, "counted", "1");
  store(first_, directory, "unnamed", "2");
  const InodeId erased = store(first_, directory, "erased", "3");
  must(first_.run(write_and_sync(*open(first_, erased), kBlockSize / 2, "in a block")));
  Catalog catalog(first_.client);
  must(first_.run(catalog.run([&](Operation& operation) -> Task<Status> {
    (*co_await operation.inode(counted))->set_links(5);
    CO_TRY(co_await operation.entry({directory, directory, "unnamed"}));
    operation.transaction().erase(entry_key(directory, "unnamed"));
    CO_TRY(co_await operation.inode(erased));
    operation.erase_inode(erased);
    co_return Ok{};
  })));
  EXPECT_THAT(must(first_.run(fsck(first_.client, {}))).faults,
              testing::UnorderedElementsAre(
                  HasSubstr("'/d/counted' has 1 link, but counts 5"), HasSubstr("has no name"),
                  HasSubstr("'/d/erased' names an inode that does not exist"),
                  HasSubstr("1 orphaned block"), HasSubstr("content belongs to the missing")));
  EXPECT_EQ(must(first_.run(fsck(first_.client, {.repair = true}))).mended.size(), 5);
  const FsckReport after = must(first_.run(fsck(first_.client, {})));
  EXPECT_THAT(after.faults, testing::IsEmpty());
  EXPECT_EQ(after.blocks, 2);
  must(second_.run(second_.vfs.names().lookup(kRootInode, "lost+found")));
}

}  // namespace
}  // namespace lhrs::sim

#include "common/client/record_store.h"
#include "fs/admin/transfer.h"
#include "tests/sim/mount_scenario.h"
#include "tests/sim/snapshot_checks.h"

namespace lhrs::sim {
namespace {

using testing::HasSubstr;

class Snapshots : public MountScenario {
 protected:
  Snapshots() { must(admin_.run(admin_.connect())); }

  pb::Snapshot take(const std::string& name) {
    must(admin_.run(create_snapshot(admin_.client, name)));
    return must(snapshot_named(admin_.client, name));
  }
  TreeImage image_of(const pb::Snapshot& snapshot) {
    return must(admin_.run(read_tree_as_of(admin_.client, snapshot.era())));
  }
  static TreeImage live_image(User& user) { return must(user.run(read_tree(user.vfs))); }
  TreeImage fresh_image() {
    User user(world_, "fresh");
    must(user.run(user.mount()));
    TreeImage image = live_image(user);
    EXPECT_THAT(must(user.run(fsck(user.client, {}))).faults, testing::IsEmpty());
    must(user.run(user.vfs.stop()));
    return image;
  }
  uint64_t held_by(const pb::Snapshot& snapshot) {
    return must(admin_.run(measure_snapshots(admin_.client))).at(snapshot.era());
  }
  void unmount() {
    must(first_.run(first_.vfs.stop()));
    must(second_.run(second_.vfs.stop()));
  }
  void fill() {
    const InodeId home = make(first_, kRootInode, "home", S_IFDIR);
    store(first_, home, "small", "text");
    large_ = store(first_, home, "large", noise(size_t{40} * kBlockSize));
    store(first_, kRootInode, "doomed", noise(size_t{2} * kBlockSize));
  }
  void change() {
    must(first_.run(write_and_sync(*open(first_, large_), kBlockSize + 7, "changed")));
    must(first_.run(first_.vfs.names().remove(kRootInode, "doomed", false)));
    store(first_, kRootInode, "new", noise(kBlockSize));
    idle(10s);
  }
  std::string stream_of(const pb::Snapshot& snapshot, std::optional<pb::Snapshot> base = {}) {
    std::string stream;
    must(admin_.run(send_snapshot(admin_.client, snapshot, std::move(base),
                                  [&](std::string bytes) -> Task<Status> {
                                    stream += bytes;
                                    co_return Ok{};
                                  })));
    return stream;
  }

  User admin_{world_, "admin"};
  InodeId large_{};
};

TEST_F(Snapshots, KeepWhatChangesAndFreeOnlyWhatNoOtherSees) {
  fill();
  const TreeImage before = live_image(first_);
  const pb::Snapshot one = take("one");
  const pb::Snapshot two = take("two");
  change();
  EXPECT_NE(live_image(second_), before);
  EXPECT_EQ(image_of(one), before);
  EXPECT_LT(held_by(two), kBlockSize);
  must(admin_.run(delete_snapshot(admin_.client, "one")));
  must(cluster_.await_idle());
  EXPECT_EQ(image_of(two), before);
  EXPECT_THAT(held_by(two),
              testing::AllOf(testing::Ge(3 * kBlockSize), testing::Lt(8 * kBlockSize)));
  EXPECT_TRUE(admin_.run(read_record_set(admin_.client, one.era())).is(Code::kOutdated));
  must(delete_all_snapshots(cluster_, admin_));
}

TEST_F(Snapshots, HaveWhatAMountWithWritebackHasClosed) {
  User queuing(world_, "queuing");
  queuing.vfs.write_back();
  must(queuing.run(queuing.mount()));
  const InodeId home = make(queuing, kRootInode, "home", S_IFDIR);
  idle(1s);
  store(queuing, home, "first", "text");
  // Its queue then needs far longer than a cut.
  world_.delays["queuing"] = 300ms;
  make(queuing, home, "queued", S_IFREG);
  ASSERT_FALSE(queuing.vfs.catalog().committer().queue().empty());
  EXPECT_TRUE(image_of(take("one")).contains("/home/queued"));
  world_.delays.clear();
  idle(30s);
  EXPECT_LT(time_of([&] { take("while it is idle"); }), 1s);
}

TEST_F(Snapshots, OutliveTheCoordinatorsState) {
  fill();
  const TreeImage before = live_image(first_);
  take("kept");
  cluster_.wipe(0);
  cluster_.start(0);
  must(cluster_.await_health(false));
  change();
  must(admin_.run(admin_.connect()));
  EXPECT_EQ(image_of(must(snapshot_named(admin_.client, "kept"))), before);
}

// The second waits for a node that is down, while the first wakes and goes on.
class RivalCoordinators : public Snapshots {
 public:
  RivalCoordinators(Duration freeze_after, Duration pause)
      : freeze_after_(freeze_after), pause_(pause) {}

  void TestBody() override {
    store(first_, kRootInode, "file", "text");
    const TreeImage before = live_image(first_);
    cluster_.kill(6);
    must(cluster_.await_idle());
    std::optional<Status> taken;
    const auto create = [&]() -> Task<> { taken = co_await create_snapshot(admin_.client, "one"); };
    admin_.spawn(create());
    idle(freeze_after_);
    cluster_.replace_frozen_coordinator(pause_);
    idle(60s);
    must(taken.value_or(invalid("it never returns")));
    must(admin_.run(admin_.connect()));
    EXPECT_EQ(image_of(must(snapshot_named(admin_.client, "one"))), before);
  }

 private:
  Duration freeze_after_;
  Duration pause_;
};

TEST(SnapshotsOfAReplacedCoordinator, AreKeptByTheOneThatGatheredItsStateMeanwhile) {
  for (Duration freeze_after = 10ms; freeze_after < 100ms; freeze_after += 15ms) {
    for (const Duration pause : {2500ms, 3500ms, 4500ms})
      RivalCoordinators(freeze_after, pause).TestBody();
  }
}

TEST_F(Snapshots, AScheduleKeepsItsNumberAndSparesThoseMadeByHand) {
  take("auto-by-hand");
  pb::Settings changes;
  changes.set_snapshot_every_ms(2000);
  changes.set_snapshot_keep(3);
  must(cluster_.tune(changes));
  idle(21s);
  must(admin_.run(admin_.connect()));
  EXPECT_EQ(must(cluster_.status()).snapshots(), 4);
  must(snapshot_named(admin_.client, "auto-by-hand"));
}

TEST_F(Snapshots, ARollbackWaitsForWritersKeepsLaterSnapshotsAndTellsReaders) {
  fill();
  const TreeImage before = live_image(first_);
  const pb::Snapshot one = take("one");
  change();
  const pb::Snapshot two = take("two");
  const TreeImage changed = live_image(second_);
  const ChangeCounts counts = must(admin_.run(count_changes(admin_.client, one.era())));
  EXPECT_EQ(std::pair(counts.made, counts.deleted), std::pair(uint64_t{1}, uint64_t{1}));
  EXPECT_THAT(admin_.run(await_no_writers(admin_.client)).error().message,
              HasSubstr("mounted for writing"));
  must(first_.run(first_.vfs.stop()));
  must(second_.run(second_.vfs.set_read_only(true)));
  must(admin_.run(await_no_writers(admin_.client)));
  Restorer restorer(admin_.client);
  must(admin_.run(roll_back(restorer, one)));
  idle(3s);
  EXPECT_TRUE(was_reached("mount went on after a restore"));
  EXPECT_EQ(live_image(second_), before);
  EXPECT_EQ(fresh_image(), before);
  EXPECT_EQ(image_of(two), changed);
}

TEST_F(Snapshots, ARestoreWhoseProcessDiesIsUndone) {
  fill();
  const pb::Snapshot one = take("one");
  change();
  const TreeImage changed = live_image(first_);
  unmount();
  {
    User doomed(world_, "doomed");
    must(doomed.run(doomed.connect()));
    Restorer restorer(doomed.client);
    bool written = false;
    doomed.spawn([](Task<Status> task) -> Task<> {
      std::ignore = co_await task;
    }(restorer.run([&]() -> Task<Status> {
                   must(co_await restorer.go_back_to(one.era()));
                   written = true;
                   for (;;) co_await doomed.process.sleep(1h);
                 })));
    ASSERT_TRUE(world_.run_until([&] { return written; }, 1min));
    doomed.tasks.cancel();
  }
  idle(15s);
  EXPECT_EQ(fresh_image(), changed);
}

// The receiver is a volume in another world, with another scheme and code.
class Transfers : public Snapshots {
 protected:
  Transfers() { must(receiver_.run(receiver_.connect())); }

  Status receive(std::string stream) {
    Restorer restorer(receiver_.client);
    TRY(receiver_.run(
        receive_snapshot(receiver_.client, restorer, [&]() -> Task<Result<std::string>> {
          std::string next = stream.substr(0, 1000);
          stream.erase(0, next.size());
          co_return next;
        })));
    return Ok{};
  }
  TreeImage received(const std::function<void(User&)>& use = {}) {
    User user(other_world_, "user");
    must(user.run(user.mount()));
    if (use) use(user);
    TreeImage image = live_image(user);
    other_world_.run_until([] { return false; }, 10s);
    EXPECT_THAT(must(user.run(fsck(user.client, {}))).faults, testing::IsEmpty());
    must(user.run(user.vfs.stop()));
    return image;
  }

  World other_world_{8};
  Cluster other_{other_world_, settings("lhs", "rs16", 1), 5};
  User receiver_{other_world_, "receiver"};
};

TEST_F(Transfers, CarryTheTreeAndTheRecordsInFullAndThenByTheirChanges) {
  fill();
  RecordStore records(admin_.client);
  must(admin_.run(records.put("colour", "blue")));
  const pb::Snapshot one = take("one");
  change();
  must(admin_.run(records.put("colour", "red")));
  const pb::Snapshot two = take("two");
  const std::string full = stream_of(one);
  const std::string increment = stream_of(two, one);
  EXPECT_LT(increment.size(), full.size() / 4);
  must(receive(full));
  // Reading is no change.
  EXPECT_EQ(received([&](User& user) { content(user, large_); }), image_of(one));
  must(receive(increment));
  EXPECT_EQ(received(), image_of(two));
  RecordStore copy(receiver_.client);
  EXPECT_EQ(must(receiver_.run(copy.get("colour"))), "red");
  EXPECT_EQ(must(receiver_.run(read_tree_as_of(
                receiver_.client, must(snapshot_named(receiver_.client, "one")).era()))),
            image_of(one));
  EXPECT_EQ(received([&](User& user) { store(user, kRootInode, "taken over", "text"); }).size(),
            image_of(two).size() + 1);
}

TEST_F(Transfers, AMountThatStaysGivesNoNewFileTheNumberOfAReceivedOne) {
  for (int file = 0; file < 4; ++file) store(first_, kRootInode, std::to_string(file), "text");
  User user(other_world_, "user");
  must(user.run(user.mount()));
  make(user, kRootInode, "gone", S_IFREG);
  must(user.run(user.vfs.names().remove(kRootInode, "gone", false)));
  must(user.run(user.vfs.set_read_only(true)));
  must(receive(stream_of(take("one"))));
  other_world_.run_until([] { return false; }, 3s);
  must(user.run(user.vfs.set_read_only(false)));
  store(user, kRootInode, "new", "text");
  EXPECT_EQ(live_image(user).size(), 5);
}

TEST_F(Transfers, AStreamThatDoesNotFitLeavesTheReceiverAsItWas) {
  fill();
  const pb::Snapshot one = take("one");
  change();
  const pb::Snapshot two = take("two");
  const std::string full = stream_of(one);
  const std::string increment = stream_of(two, one);
  const auto expect_refusal = [&](const std::string& stream, const std::string& cause) {
    const TreeImage before = received();
    const Status outcome = receive(stream);
    EXPECT_THAT(outcome ? "" : outcome.error().message, HasSubstr(cause));
    EXPECT_EQ(received(), before);
  };
  expect_refusal(increment, "which this volume lacks");
  expect_refusal(full.substr(0, full.size() - 1), "ends too early");
  must(receive(full));
  expect_refusal(full, "already");
  expect_refusal(stream_of(two), "without files");
  expect_refusal(increment + "x", "more follows");
  std::string spoilt = increment;
  spoilt[spoilt.size() - 40] ^= 1;
  expect_refusal(spoilt, "damaged");
  received([&](User& user) { must(user.run(write_and_sync(*open(user, large_), 0, "mine"))); });
  expect_refusal(increment, "has been changed");
  EXPECT_EQ(must(other_.status()).snapshots(), 1);
}

}  // namespace
}  // namespace lhrs::sim

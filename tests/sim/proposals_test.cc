#include "tests/sim/mount_scenario.h"

namespace lhrs::sim {
namespace {

class Proposals : public MountScenario {
 protected:
  Proposals()
      : MountScenario({.propose_above = 0s}), home_(make(first_, kRootInode, "home", S_IFDIR)) {
    idle(100ms);
    file_ = make(first_, home_, "file", S_IFREG);
    idle(15s);
    find_members(FileId::kNames, hash_of(home_));
  }

  void find_members(FileId file, uint64_t hash) {
    const ClusterMap& map = first_.client.locator().map();
    const BucketId bucket = first_.client.bucket_of(file, hash);
    leader_ = map.server_of(file, bucket)->id();
    followers_.clear();
    for (const pb::Seat& seat : map.view(map.group_of(file, bucket))->seats()) {
      if (seat.position() >= map.settings().group_size()) followers_.push_back(seat.node());
    }
  }

  void cut_from_followers(const std::string& host) {
    for (const uint32_t follower : followers_) world_.cut(host, Cluster::host(follower));
  }
  // So that only the leader ever has its Δ-record.
  void behind_a_cut(const std::function<void()>& write) {
    must(first_.run(first_.vfs.attributes().set(file_, {.mode = 0})));
    idle(2s);
    must(first_.run(first_.vfs.catalog().get(inode_key(file_))));
    cut_from_followers(Cluster::host(leader_));
    ASSERT_LT(time_of(write), 10ms);
  }
  void change_mode_behind_a_cut(uint32_t mode) {
    behind_a_cut([&] { must(first_.run(first_.vfs.attributes().set(file_, {.mode = mode}))); });
  }
  // A record of its own in the same bucket. It is put only if it is absent.
  Result<Written> change(User& user, pb::Change::Kind kind, Duration limit = 1min) {
    const Key key{hash_of(home_), "taken"};
    pb::Write write;
    if (kind == pb::Change::PUT) write.add_conditions()->set_absent(key.name);
    *write.add_changes()->mutable_key() = to_message(key);
    write.mutable_changes(0)->set_kind(kind);
    return user.run(user.client.write(FileId::kNames, key.hash, write, {Bytes()}), limit);
  }
  uint32_t mode_elsewhere() {
    return must(second_.run(second_.vfs.catalog().inode(file_, Catalog::Freshness::kNow)))
               .data.mode() &
           ALLPERMS;
  }

  InodeId home_;
  InodeId file_{};
  uint32_t leader_ = 0;
  std::vector<uint32_t> followers_;
};

TEST_F(Proposals, AWriteTakesOneRoundTrip) {
  // Until the directory is delegated again, and listed.
  for (const char* name : {"a", "b", "c"}) {
    EXPECT_FALSE(has(first_, home_, name));
    make(first_, home_, name, S_IFIFO);
    idle(100ms);
  }
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine)
    world_.delays[Cluster::host(machine)] = 20ms;
  world_.delays[first_.process.host()] = 20ms;
  EXPECT_THAT(time_of([&] { make(first_, home_, "timed", S_IFIFO); }),
              testing::AllOf(testing::Gt(40ms), testing::Lt(45ms)));
}

TEST_F(Proposals, OneFollowerIsEnoughEvenOnFullDisks) {
  behind_a_cut([&] { must(change(first_, pb::Change::PUT)); });
  cluster_.wipe(leader_);
  cluster_.wipe(followers_.front());
  for (uint32_t node = 1; node < cluster_.machines(); ++node)
    cluster_.disk(node).room = SimulatedDisk::Room::kOnlyReserve;
  EXPECT_TRUE(change(second_, pb::Change::PUT).is(Code::kConflict));
  EXPECT_TRUE(was_reached("proposal carried out"));
}

TEST_F(Proposals, ALeaderThatLosesPowerGetsItBackAndNoLossIsReported) {
  for (uint32_t mode = 0600; mode < 0610; ++mode) {
    const auto handle = open(first_, file_);
    change_mode_behind_a_cut(mode);
    cluster_.cut_power(leader_);
    for (uint32_t machine = 0; machine < cluster_.machines(); ++machine) cluster_.kill(machine);
    world_.drop_frames();
    world_.heal();
    cluster_.start_all();
    must(cluster_.await_health(true));
    EXPECT_EQ(mode_elsewhere(), mode);
    EXPECT_TRUE(first_.run(Files::sync(*handle)));
    idle(15s);
  }
  EXPECT_TRUE(was_reached("proposal carried out"));
}

TEST_F(Proposals, OneThatMeetsRotFailsTheNextSync) {
  const std::string bytes = noise(size_t{4} * kBlockSize);
  const auto handle = open(first_, store_in_blocks(first_, "large", bytes));
  must(handle->file->write(0, Bytes::copy_of("a")));
  must(first_.run(Files::flush(*handle)));
  idle(3s);
  find_members(FileId::kBlocks, block_key(handle->file->id(), 0).hash);
  for (uint32_t node = 1; node < cluster_.machines(); ++node)
    cluster_.disk(node).spoil(bytes.substr(kBlockSize, 16));
  must(read(first_, *handle, 0, 1));
  cut_from_followers(Cluster::host(leader_));
  must(handle->file->write(0, Bytes::copy_of("b")));
  must(first_.run(Files::flush(*handle)));
  cluster_.wipe(leader_);
  cluster_.wipe(followers_.front());
  EXPECT_TRUE(first_.run(Files::sync(*handle)).is(Code::kOutdated));
  EXPECT_TRUE(was_reached("proposal met a damaged record"));
}

TEST_F(Proposals, NoHedgedReadMissesOne) {
  second_.client.hedger().mode = Hedging::kAlways;
  change_mode_behind_a_cut(0640);
  EXPECT_EQ(mode_elsewhere(), 0640);
}

TEST_F(Proposals, OneThatNeverReachesItsBucketIsSoonDisplaced) {
  User late(world_, "late");
  late.client.accept_vouchers();
  must(late.run(late.connect()));
  world_.cut("late", Cluster::host(leader_));
  EXPECT_FALSE(change(late, pb::Change::PUT, 10ms));
  late.process.pause(1h);
  idle(3s);
  cluster_.kill(leader_);
  EXPECT_TRUE(change(second_, pb::Change::PUT));
  EXPECT_TRUE(was_reached("stale proposal displaced"));
}

TEST_F(Proposals, OneThatWasRefusedIsNotCarriedOutLater) {
  must(change(first_, pb::Change::PUT));
  idle(10ms);
  cut_from_followers(first_.process.host());
  EXPECT_TRUE(change(first_, pb::Change::PUT).is(Code::kConflict));
  must(change(second_, pb::Change::ERASE));
  world_.heal();
  idle(1s);
  cluster_.kill(leader_);
  EXPECT_TRUE(change(second_, pb::Change::PUT));
}

}  // namespace
}  // namespace lhrs::sim

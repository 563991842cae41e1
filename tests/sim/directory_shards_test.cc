#include "tests/sim/mount_scenario.h"
#include "tests/sim/tree_traffic.h"

namespace lhrs::sim {
namespace {

class HugeDirectory : public MountScenario {
 protected:
  static constexpr int kNames = 600;

  HugeDirectory() : MountScenario({.names_per_shard = 32, .shard_bits = 2, .inodes_per_hash = 64}) {
    for (int number = 0; number < kNames; ++number)
      ids_.push_back(
          make(number % 50 == 0 ? second_ : first_, home_, std::to_string(number), S_IFIFO));
  }

  std::vector<std::string> listing(InodeId directory) {
    std::vector<std::string> names;
    for (const DirectoryEntry& entry : must(second_.run(list_all(second_.vfs, directory))))
      names.push_back(entry.name);
    return names;
  }
  Inode attributes() { return must(first_.run(first_.vfs.attributes().get(home_))); }
  static Status remove(User& user, InodeId directory, const std::string& name,
                       bool folder = false) {
    return user.run(user.vfs.names().remove(directory, name, folder));
  }

  InodeId home_ = make(first_, kRootInode, "home", S_IFDIR);
  std::vector<InodeId> ids_;
};

TEST_F(HugeDirectory, SpreadsOverHashesAndIsListedOnceInOrder) {
  std::map<uint64_t, int> names_by_hash;
  for (const InodeId id : ids_) EXPECT_LE(++names_by_hash[hash_of(id)], 34);
  const std::vector<std::string> names = listing(home_);
  EXPECT_EQ(std::set(names.begin(), names.end()).size(), kNames);
  EXPECT_EQ(names.size(), kNames);
  EXPECT_TRUE(std::ranges::is_sorted(names, {}, entry_offset));
  for (int number = 0; number < kNames; ++number) {
    const std::string name = std::to_string(number);
    EXPECT_EQ(must(second_.run(second_.vfs.names().lookup(home_, name))).id, ids_[number]);
    EXPECT_TRUE(
        fails_with(second_.run(second_.vfs.names().create({}, home_, name, {S_IFIFO})), EEXIST));
  }
  EXPECT_EQ(attributes().data.links(), 1);
  expect_sound_volume();
}

TEST_F(HugeDirectory, AChangeIsOneWriteAndGivesTheDirectoryItsTime) {
  idle(20s);
  const pb::Timestamp before = attributes().data.mtime();
  const auto [reads, writes] = requests_of(first_, [&] {
    for (int number = kNames - 100; number < kNames; ++number)
      must(remove(first_, home_, std::to_string(number)));
  });
  EXPECT_LT(writes, 130);
  EXPECT_TRUE(earlier(before, attributes().data.mtime()));
}

TEST_F(HugeDirectory, IsRemovedOnlyWhenEmptyAndLeavesNothing) {
  for (int number = 0; number + 1 < kNames; ++number)
    must(remove(first_, home_, std::to_string(number)));
  EXPECT_TRUE(fails_with(remove(second_, kRootInode, "home", true), ENOTEMPTY));
  must(remove(first_, home_, std::to_string(kNames - 1)));
  must(remove(second_, kRootInode, "home", true));
  EXPECT_TRUE(fails_with(first_.run(first_.vfs.names().create({}, home_, "f", {S_IFIFO})), ESTALE));
  expect_sound_volume();
  EXPECT_EQ(must(second_.run(fsck(second_.client, {}))).inodes, 1);
}

TEST_F(HugeDirectory, IsRemovedAlthoughTheCacheLosesItsName) {
  for (int number = 0; number < kNames; ++number)
    must(remove(first_, home_, std::to_string(number)));
  first_.spawn([](User& user) -> Task<> {
    for (int turn = 0; turn < 1000; ++turn, co_await user.process.sleep(20us))
      user.vfs.catalog().cache().forget(entry_key(kRootInode, "home").name);
  }(first_));
  EXPECT_TRUE(remove(first_, kRootInode, "home", true));
}

TEST_F(HugeDirectory, ANameIsMadeAgainOnlyOnceItsRemovalIsOnDisk) {
  idle(5s);
  must(remove(first_, home_, "1"));
  const InodeId again = make(first_, home_, "1", S_IFIFO);
  ASSERT_NE(hash_of(again), hash_of(home_));
  must(remove(first_, home_, "2"));
  bool durable = false;
  world_.on_frame = [&](const std::string&, const std::string&, const Parts& frame) {
    pb::Request request;
    durable |= !frame.empty() && parse(frame.front().text(), request) &&
               request.access().read().durable() && request.access().hash() == hash_of(home_);
  };
  make(first_, home_, "2", S_IFIFO);
  world_.on_frame = nullptr;
  EXPECT_TRUE(durable);
}

TEST_F(HugeDirectory, FsckSavesTheNamesBelowALostShard) {
  idle(20s);
  const InodeId lost{must(first_.run(first_.vfs.catalog().inode(home_, Catalog::Freshness::kNow)))
                         .data.shards()
                         .ids(0)};
  Transaction loss;
  loss.overwrite(Version{inode_key(lost)});
  must(first_.run(first_.vfs.catalog().transactor().commit(loss)));
  EXPECT_THAT(must(second_.run(fsck(second_.client, {.repair = true}))).faults, testing::IsEmpty());
  idle(2s);
  size_t found = listing(home_).size();
  const InodeId saved = must(second_.run(second_.vfs.names().lookup(kRootInode, "lost+found"))).id;
  for (const DirectoryEntry& entry : must(second_.run(list_all(second_.vfs, saved))))
    found += S_ISDIR(entry.type) ? listing(entry.inode).size() : 1;
  EXPECT_EQ(found, kNames);
}

TEST_F(HugeDirectory, FilesThatPassThroughAFolderSpreadAndLeaveItShallow) {
  const InodeId drafts = make(first_, kRootInode, "drafts", S_IFDIR);
  std::map<uint64_t, int> by_hash;
  for (int file = 0; file < 800; ++file) {
    EXPECT_LE(++by_hash[hash_of(make(first_, drafts, "f", S_IFIFO))], 4 * 64);
    must(first_.run(first_.vfs.names().rename(drafts, "f", home_, "moved " + std::to_string(file),
                                              RenameMode::kNoReplace)));
  }
  const auto miss = [&] { EXPECT_FALSE(has(second_, drafts, "f")); };
  EXPECT_EQ(requests_of(second_, miss), Count(2, 0));
}

TEST_F(HugeDirectory, ItsSyncTellsOfANameThatAPowerCutHasUndone) {
  int losses = 0;
  for (int round = 0; round < 40 && losses < 3; ++round) {
    const std::string name = "new " + std::to_string(round);
    UnsyncedWrites::Watch watch = first_.vfs.directories().watch(home_);
    make(first_, home_, name, S_IFIFO);
    for (uint32_t node = 1; node < cluster_.machines(); ++node) cluster_.cut_power(node);
    idle(10s);
    cluster_.start_all();
    const bool told = !first_.run(first_.vfs.directories().sync(watch));
    const bool lost = !has(second_, home_, name);
    EXPECT_TRUE(told || !lost);
    losses += lost ? 1 : 0;
  }
  EXPECT_GT(losses, 0);
}

TEST_F(HugeDirectory, FoldersThatAreFilledLateGetHashesOfTheirOwn) {
  const InodeId top = make(first_, kRootInode, "top", S_IFDIR);
  std::vector<InodeId> folders(15);
  for (size_t i = 0; i < folders.size(); ++i)
    folders[i] = make(first_, top, std::to_string(i), S_IFDIR);
  int under_top = 0;
  for (const InodeId folder : folders) {
    for (int file = 0; file < 30; ++file)
      under_top +=
          hash_of(make(first_, folder, std::to_string(file), S_IFIFO)) == hash_of(top) ? 1 : 0;
  }
  EXPECT_LE(under_top, 4 * 64);
  EXPECT_EQ(listing(folders.back()).size(), 30);
}

}  // namespace

}  // namespace lhrs::sim

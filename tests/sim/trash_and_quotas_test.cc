#include "fs/admin/quota_tree.h"
#include "fs/admin/trash_bin.h"
#include "tests/sim/mount_scenario.h"
#include "tests/sim/snapshot_checks.h"

namespace lhrs::sim {
namespace {

class Trash : public MountScenario {
 protected:
  Trash() {
    pb::Settings changes;
    changes.set_trash_ms(to_milliseconds(2min));
    must(cluster_.tune(changes));
    idle(2s);
  }

  void remove(InodeId directory, const std::string& name, bool is_directory = false) {
    must(first_.run(first_.vfs.names().remove(directory, name, is_directory)));
  }
  std::vector<std::string> paths() {
    TrashBin bin(second_.vfs.catalog());
    must(second_.run(bin.load()));
    std::vector<std::string> found;
    found.reserve(bin.items().size());
    for (const TrashBin::Item& item : bin.items()) found.push_back(bin.path_of(item));
    return found;
  }
  std::pair<int, int> restore(std::vector<std::string> path) {
    TrashBin bin(second_.vfs.catalog());
    must(second_.run(bin.load()));
    const auto outcome = must(second_.run(bin.restore(second_.vfs, kRootInode, std::move(path))));
    return {outcome.restored, outcome.in_the_way};
  }
};

TEST_F(Trash, GivesBackATreeWithItsLinksAndTimes) {
  const InodeId top = make(first_, kRootInode, "top", S_IFDIR);
  const InodeId inner = make(first_, top, "inner", S_IFDIR);
  const InodeId file = store(first_, inner, "file", noise(size_t{3} * kBlockSize));
  must(first_.run(first_.vfs.names().link(file, inner, "link")));
  must(first_.run(first_.vfs.attributes().set(inner, {.uid = 7, .mtime = timestamp_of(5)})));
  const TreeImage before = must(first_.run(read_tree(first_.vfs)));
  remove(inner, "file");
  remove(inner, "link");
  remove(top, "inner", true);
  remove(kRootInode, "top", true);
  EXPECT_TRUE(
      fails_with(second_.run(second_.vfs.names().create({}, inner, "late", {S_IFREG})), ESTALE));
  expect_sound_volume();
  EXPECT_EQ(must(cluster_.status()).trash_bytes(), 3 * kBlockSize);
  EXPECT_THAT(paths(), testing::UnorderedElementsAre("/top/inner/file", "/top/inner/link",
                                                     "/top/inner", "/top"));
  EXPECT_EQ(restore({"top"}), std::pair(4, 0));
  EXPECT_EQ(must(first_.run(read_tree(first_.vfs))), before);
  EXPECT_EQ(must(second_.run(second_.vfs.attributes().get(inner))).data.mtime().nanoseconds(), 5);
  expect_sound_volume();
  EXPECT_EQ(must(cluster_.status()).trash_bytes(), 0);
}

TEST_F(Trash, KeepsWhatARenameReplacesAndNeverOverwrites) {
  const InodeId home = make(first_, kRootInode, "home", S_IFDIR);
  const InodeId old = store(first_, home, "file", "old");
  store(first_, home, "draft", "new");
  must(first_.run(first_.vfs.names().rename(home, "draft", home, "file", RenameMode::kReplace)));
  EXPECT_EQ(restore({"home", "file"}), std::pair(0, 1));
  EXPECT_EQ(restore({"home", "never"}), std::pair(0, 0));
  must(first_.run(
      first_.vfs.names().rename(home, "file", kRootInode, "moved", RenameMode::kReplace)));
  remove(kRootInode, "home", true);
  const InodeId again = make(first_, kRootInode, "home", S_IFDIR);
  EXPECT_EQ(restore({"home", "file"}), std::pair(1, 0));
  EXPECT_EQ(must(first_.run(first_.vfs.names().lookup(again, "file"))).id, old);
  EXPECT_EQ(content(first_, old), "old");
}

TEST_F(Trash, CostsAnUnlinkNoRoundTripAndEmptiesItself) {
  const InodeId home = make(first_, kRootInode, "home", S_IFDIR);
  idle(1s);
  store(first_, home, "file", noise(size_t{2} * kBlockSize));
  EXPECT_EQ(requests_of(first_, [&] { remove(home, "file"); }), Count(0, 1));
  idle(1min);
  EXPECT_EQ(must(second_.run(fsck(second_.client, {}))).blocks, 2);
  idle(90s);
  EXPECT_EQ(must(second_.run(fsck(second_.client, {}))).blocks, 0);
  EXPECT_THAT(paths(), testing::IsEmpty());
}

class Quota : public MountScenario {
 protected:
  void limit(InodeId id, std::optional<uint64_t> bytes, std::optional<uint64_t> files) {
    must(second_.run(set_quota(second_.vfs.catalog(), id, bytes, files)));
    idle(2s);
  }
  std::pair<int64_t, int64_t> use_of(InodeId id) {
    const QuotaStanding standing = must(second_.run(get_quota(second_.vfs.catalog(), id)));
    return {standing.bytes, standing.files};
  }
  // Until the quota refuses; nothing is flushed meanwhile.
  static uint64_t fill(User& user, FileHandle& handle) {
    for (uint64_t size = 0;;) {
      const auto room = user.run(user.vfs.files().reserve(handle, size, 300, 1));
      if (fails_with(room, EDQUOT) || size > kMiB) return size;
      user.process.enter(
          [&] { must(handle.file->write(size, Bytes::copy_of(std::string(must(room), 'x')))); });
      size += *room;
    }
  }
  Result<Inode> create(InodeId directory, const std::string& name) {
    return first_.run(first_.vfs.names().create({}, directory, name, {S_IFREG}));
  }

  InodeId home_ = make(first_, kRootInode, "home", S_IFDIR);
};

TEST_F(Quota, CountsWhatIsThereAndStopsALoneMountAtTheLimit) {
  const InodeId inner = make(first_, home_, "inner", S_IFDIR);
  const InodeId old = store(first_, inner, "old", noise(1000));
  limit(home_, 5000, 4);
  EXPECT_EQ(use_of(home_), std::pair(int64_t{1000}, int64_t{2}));
  const auto one = open(first_, must(create(inner, "one")).id);
  const auto two = open(first_, must(create(home_, "two")).id);
  EXPECT_TRUE(fails_with(create(home_, "three"), EDQUOT));
  EXPECT_EQ(fill(first_, *one), 4000);
  EXPECT_EQ(fill(first_, *two), 0);
  must(first_.run(Files::flush(*one)));
  EXPECT_TRUE(fails_with(second_.run(second_.vfs.attributes().set(old, {.size = 1001})), EDQUOT));
  must(second_.run(second_.vfs.names().remove(inner, "old", false)));
  EXPECT_EQ(fill(first_, *two), 1000);
  must(first_.run(Files::flush(*two)));
  EXPECT_EQ(use_of(home_), std::pair(int64_t{5000}, int64_t{3}));
  EXPECT_TRUE(was_reached("quota read exactly"));
  expect_sound_volume();
}

TEST_F(Quota, NestsAndLetsOnlySingleFilesCrossItsBorder) {
  const InodeId inner = make(first_, home_, "inner", S_IFDIR);
  limit(inner, 100, {});
  limit(home_, {}, 10);
  const InodeId file = store(first_, kRootInode, "small", noise(60));
  store(first_, kRootInode, "other", noise(60));
  make(first_, kRootInode, "folder", S_IFDIR);
  const auto move_in = [&](const std::string& name) {
    return first_.run(
        first_.vfs.names().rename(kRootInode, name, inner, name, RenameMode::kReplace));
  };
  EXPECT_TRUE(fails_with(first_.run(first_.vfs.names().link(file, inner, "link")), EXDEV));
  EXPECT_TRUE(fails_with(move_in("folder"), EXDEV));
  must(move_in("small"));
  EXPECT_TRUE(fails_with(move_in("other"), EDQUOT));
  EXPECT_EQ(use_of(home_), std::pair(int64_t{60}, int64_t{2}));
  must(second_.run(remove_quota(second_.vfs.catalog(), inner)));
  idle(2s);
  must(move_in("other"));
  EXPECT_EQ(use_of(home_), std::pair(int64_t{120}, int64_t{3}));
  expect_sound_volume();
}

TEST_F(Quota, NoSparseFileIsLargeEnoughToWrapItsCount) {
  const InodeId id = make(first_, home_, "sparse", S_IFREG);
  const auto resize = [&] {
    return first_.run(first_.vfs.attributes().set(id, {.size = kLargestFile}));
  };
  limit(home_, 100, {});
  EXPECT_TRUE(fails_with(resize(), EDQUOT));
  must(second_.run(remove_quota(second_.vfs.catalog(), home_)));
  idle(2s);
  must(resize());
  limit(home_, 100, {});
  EXPECT_EQ(fill(first_, *open(first_, make(first_, home_, "more", S_IFREG))), 0);
}

TEST_F(Quota, AnOpenFileEntersItWithWhatIsStillBuffered) {
  limit(home_, 100, {});
  Names& names = first_.vfs.names();
  const auto buffer = [&](const Inode& inode) {
    std::unique_ptr<FileHandle> handle;
    first_.process.enter([&] {
      handle = first_.vfs.files().open_new(inode, O_RDWR);
      must(handle->file->write(0, Bytes::copy_of(noise(101))));
    });
    return handle;
  };
  const Inode unnamed = must(first_.run(names.create_unnamed({}, home_, S_IFREG)));
  auto handle = buffer(unnamed);
  EXPECT_TRUE(fails_with(first_.run(names.link(unnamed.id, home_, "linked")), EDQUOT));
  must(first_.run(names.link(unnamed.id, kRootInode, "linked")));
  handle = buffer(must(create(kRootInode, "outside")));
  EXPECT_TRUE(fails_with(
      first_.run(names.rename(kRootInode, "outside", home_, "moved", RenameMode::kReplace)),
      EDQUOT));
  const InodeId closed = must(first_.run(names.create_unnamed({}, home_, S_IFREG))).id;
  EXPECT_TRUE(fails_with(first_.run(names.link(closed, home_, "too late")), ESTALE));
}

TEST_F(Trash, ANameThatReturnsToAQuotaCountsThere) {
  const InodeId home = make(first_, kRootInode, "home", S_IFDIR);
  must(second_.run(set_quota(second_.vfs.catalog(), home, 100, {})));
  idle(2s);
  must(first_.run(first_.vfs.names().link(store(first_, home, "one", "text"), home, "two")));
  remove(home, "one");
  must(first_.run(first_.vfs.names().rename(home, "two", kRootInode, "two", RenameMode::kReplace)));
  EXPECT_EQ(restore({"home", "one"}), std::pair(1, 0));
  EXPECT_EQ(must(second_.run(get_quota(second_.vfs.catalog(), home))).bytes, 4);
  expect_sound_volume();
}

TEST_F(Quota, FsckMendsAWrongCount) {
  store(first_, home_, "file", noise(100));
  limit(home_, kMiB, {});
  Transaction damage;
  damage.overwrite(Version{key_of(lhrs::Kind::kAttribute, home_, "none")});
  damage.counts[counter_of(home_, Measure::kBytes)] = -30;
  must(first_.run(first_.vfs.catalog().transactor().commit(damage)));
  EXPECT_THAT(must(second_.run(fsck(second_.client, {.repair = true}))).mended,
              testing::ElementsAre(testing::HasSubstr("has 100 bytes, but counts 70")));
  EXPECT_EQ(use_of(home_).first, 100);
}

}  // namespace
}  // namespace lhrs::sim

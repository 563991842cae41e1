#include "common/runtime/coverage.h"
#include "fs/fsck/fsck.h"
#include "fs/operations/remove.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

using Mounts = Scenario;

constexpr LockRequest kExclusive{LockRequest::Type::kExclusive, 1, true};

TEST_F(Mounts, ADeletedFileLivesUntilTheOtherMountClosesIt) {
  const std::string content = noise(size_t{5} * kBlockSize);
  auto handle = open(second_, store(first_, kRootInode, "f", content));
  must(first_.run(first_.vfs.names().remove(kRootInode, "f", false)));
  idle(2min);
  EXPECT_EQ(must(read(second_, *handle)), content);
  handle.reset();
  idle(10s);
  EXPECT_EQ(must(cluster_.status()).files(0).records(), 0);
}

TEST_F(Mounts, AFrozenMountLosesItsLockAndItsWritesAndThenWorksAgain) {
  const InodeId file = store(first_, kRootInode, "f", "old");
  const auto stale = open(first_, file);
  must(first_.run(first_.vfs.locks().try_lock(*stale, kExclusive)));
  first_.process.enter([&] { must(stale->file->write(0, Bytes::copy_of("bad"))); });
  first_.process.pause(1min);
  const auto handle = open(second_, file);
  idle(25s);
  EXPECT_TRUE(fails_with(second_.run(second_.vfs.locks().try_lock(*handle, kExclusive)), EAGAIN));
  idle(10s);
  must(second_.run(second_.vfs.locks().try_lock(*handle, kExclusive)));
  must(second_.run(write_and_sync(*handle, 0, "new")));
  idle(30s);
  EXPECT_TRUE(first_.run(Files::flush(*stale)).is(Code::kRevoked));
  EXPECT_EQ(must(read(first_, *open(first_, file))), "new");
}

TEST_F(Mounts, AnOutageOfTheNodesCostsNoMountItsLock) {
  const InodeId file = store(first_, kRootInode, "f", "x");
  const auto held = open(first_, file);
  must(first_.run(first_.vfs.locks().try_lock(*held, kExclusive)));
  for (const uint32_t node : {4, 5, 6}) cluster_.kill(node);
  idle(5min);
  cluster_.start(4);
  idle(1min);
  EXPECT_TRUE(fails_with(
      second_.run(second_.vfs.locks().try_lock(*open(second_, file), kExclusive)), EAGAIN));
  must(first_.run(write_and_sync(*held, 0, "y")));
}

TEST_F(Mounts, WritesToDifferentBytesOfOneBlockAllSurvive) {
  const InodeId file = store(first_, kRootInode, "f", "......");
  const auto one = open(first_, file);
  const auto other = open(second_, file);
  first_.process.enter([&] { must(one->file->write(1, Bytes::copy_of("a"))); });
  must(second_.run(write_and_sync(*other, 4, "b")));
  idle(1s);
  EXPECT_EQ(must(read(second_, *open(second_, file))), ".a..b.");
}

TEST_F(Mounts, AWriteThatMeetsAnotherMountsTruncationComesAfterIt) {
  const InodeId file = store(first_, kRootInode, "f", "abcdef");
  const auto handle = open(first_, file);
  must(second_.run(second_.vfs.attributes().set(file, {.size = 1})));
  must(first_.run(write_and_sync(*handle, 3, "X")));
  EXPECT_EQ(must(read(second_, *open(second_, file))), std::string("a\0\0X", 4));
}

TEST_F(Mounts, AFileThatIsTruncatedAndDeletedAmongManyOthersStaysUsable) {
  std::vector<std::unique_ptr<FileHandle>> handles;
  handles.reserve(200);
  for (int i = 0; i < 200; ++i)
    handles.push_back(open(first_, store(first_, kRootInode, std::to_string(i), "abc")));
  for (const auto& handle : handles)
    must(first_.run(first_.vfs.attributes().set(handle->file->id(), {.size = 2})));
  for (int i = 0; i < 200; ++i) {
    must(first_.run(first_.vfs.attributes().set(handles[i]->file->id(), {.size = 1})));
    if (i >= 20)
      must(first_.run(first_.vfs.names().remove(kRootInode, std::to_string(i - 20), false)));
  }
  idle(10s);
  for (const auto& handle : handles) EXPECT_EQ(must(read(first_, *handle)), "a");
}

TEST_F(Mounts, ASyncReportsWritesThatAnEarlierFlushGaveUp) {
  const auto handle = open(first_, store(first_, kRootInode, "f", "x"));
  for (uint32_t node = 1; node <= 6; ++node)
    cluster_.disk(node).room = SimulatedDisk::Room::kOnlyReserve;
  idle(1s);
  first_.process.enter([&] { must(handle->file->write(0, Bytes::copy_of("y"))); });
  EXPECT_TRUE(first_.run(Files::flush(*handle)).is(Code::kNoSpace));
  EXPECT_TRUE(first_.run(Files::sync(*handle)).is(Code::kNoSpace));
  must(first_.run(Files::sync(*handle)));
  EXPECT_TRUE(open(first_, handle->file->id())->changed) << "the kernel may hold the lost bytes";
}

TEST_F(Mounts, AThreadIsToldOfEveryFileThatAnotherMountHasDeleted) {
  for (int round = 0; round < 2; ++round) {
    store(first_, kRootInode, "journal", "x");
    const InodeId seen = must(second_.run(second_.vfs.names().lookup(kRootInode, "journal", 1))).id;
    must(first_.run(first_.vfs.names().remove(kRootInode, "journal", false)));
    EXPECT_THROW(open(second_, seen), std::runtime_error);
    EXPECT_TRUE(
        fails_with(second_.run(second_.vfs.names().lookup(kRootInode, "journal", 1)), ENOENT));
  }
}

TEST_F(Mounts, AGapReadsTheSameBeforeAndAfterTheWriteBeyondItIsSent) {
  const InodeId file = store(first_, kRootInode, "f", "a");
  // As a mount leaves it that dies between writing a block and its inode.
  Effects effects;
  must(first_.run(Blocks(first_.client, file, {}).change({0, 1, Bytes::copy_of("b")}, effects)));
  const auto handle = open(second_, file);
  second_.process.enter([&] { must(handle->file->write(2, Bytes::copy_of("c"))); });
  const std::string before = must(read(second_, *handle));
  must(second_.run(Files::flush(*handle)));
  EXPECT_EQ(must(read(second_, *handle)), before);
}

TEST_F(Mounts, TwoExchangesOfOnePairAtOnceBothTakeEffect) {
  const InodeId left = make(first_, kRootInode, "a", S_IFIFO);
  make(first_, kRootInode, "b", S_IFIFO);
  const auto exchange = [](User& user, Duration delay) -> Task<Status> {
    co_await user.process.sleep(delay);
    co_return co_await user.vfs.names().rename(kRootInode, "a", kRootInode, "b",
                                               RenameMode::kExchange);
  };
  for (int round = 0; round < 300; ++round) {
    first_.spawn([](Task<Status> task) -> Task<> {
      EXPECT_TRUE(co_await task);
    }(exchange(first_, world_.up_to(3ms))));
    must(second_.run(exchange(second_, world_.up_to(3ms))));
    idle(100ms);
    ASSERT_EQ(must(second_.run(second_.vfs.names().lookup(kRootInode, "a"))).id, left);
  }
}

TEST_F(Mounts, NoBlockIsOnDiskBeforeItsInodeReachesIt) {
  // One power cut may spare what was not synced.
  for (int round = 0; round < 30; ++round) {
    const InodeId file = store(first_, kRootInode, std::to_string(round), "a");
    const auto handle = open(first_, file);
    first_.process.enter(
        [&] { must(handle->file->write(uint64_t{9} * kBlockSize, Bytes::copy_of("b"))); });
    must(first_.run(Files::flush(*handle)));
    for (uint32_t node = 1; node <= 6; ++node) cluster_.cut_power(node);
    must(cluster_.await_health(true));
    ASSERT_GE(must(second_.run(second_.vfs.attributes().get(file))).data.reach(), 10);
  }
}

TEST_F(Mounts, AMkdirEndsWhereverItsMountWasFrozen) {
  for (int round = 0; round < 40; ++round) {
    const std::string name = std::to_string(round);
    world_.at(world_.now() + round * 50us, [this] { first_.process.pause(15s); });
    make(first_, kRootInode, name, S_IFDIR);
    must(second_.run(second_.vfs.names().lookup(kRootInode, name)));
    idle(20s);
  }
}

TEST_F(Mounts, RenamingAStaleNameOverItsOwnDirectoryLeavesTheDirectory) {
  const InodeId outer = make(first_, kRootInode, "outer", S_IFDIR);
  make(first_, outer, "inner", S_IFDIR);
  must(second_.run(
      second_.vfs.names().rename(outer, "inner", kRootInode, "away", RenameMode::kReplace)));
  const Status renamed = first_.run(
      first_.vfs.names().rename(outer, "inner", kRootInode, "outer", RenameMode::kReplace));
  ASSERT_FALSE(renamed);
  EXPECT_EQ(errno_of(renamed.error()), ENOENT);
  EXPECT_EQ(must(second_.run(second_.vfs.names().lookup(kRootInode, "outer"))).id, outer);
}

TEST_F(Mounts, ARefusalHoldsForOneMomentWhileAnotherMountRenames) {
  const InodeId left = make(first_, kRootInode, "left", S_IFDIR);
  make(first_, left, "x", S_IFIFO);
  make(first_, kRootInode, "x", S_IFDIR);
  // An exchange keeps both names taken by different types, so neither replaces the other.
  for (int round = 0; round < 200; ++round) {
    first_.spawn([](User& user, Duration delay, InodeId other) -> Task<> {
      co_await user.process.sleep(delay);
      EXPECT_TRUE(
          co_await user.vfs.names().rename(kRootInode, "x", other, "x", RenameMode::kExchange));
    }(first_, world_.up_to(2ms), left));
    idle(world_.up_to(12ms));
    const Status renamed =
        second_.run(second_.vfs.names().rename(kRootInode, "x", left, "x", RenameMode::kReplace));
    ASSERT_FALSE(renamed);
    ASSERT_TRUE(is_errno(renamed.error(), EISDIR) || is_errno(renamed.error(), ENOTDIR))
        << renamed.error().posix;
    idle(100ms);
  }
}

TEST_F(Mounts, AFileFetchedAtOpenIsFetchedAgainAfterAnotherMountsSyncs) {
  const InodeId file = store_in_blocks(first_, "f", "a");
  auto writer = open(first_, file);
  const auto overwrite = [&](const char* text) {
    for (const uint64_t before = path_counts()["synced without writing the inode"];
         path_counts()["synced without writing the inode"] == before;) {
      must(first_.run(write_and_sync(*writer, 0, text)));
    }
  };
  overwrite("b");
  must(second_.run(second_.vfs.attributes().get(file)));
  const auto reader = must(second_.run(second_.vfs.files().open(file, O_RDONLY, 1)));
  overwrite("c");
  first_.spawn(first_.vfs.files().release(*writer));
  idle(100ms);
  open(second_, file);
  EXPECT_EQ(must(read(second_, *reader)), "c");
}

// Within one tick of its times, a new entry leaves the directory's inode as it is.
TEST_F(Mounts, ADirectoryThatGetsAnEntryDuringItsRemovalStays) {
  const InodeId file = store(first_, kRootInode, "f", "");
  const InodeId directory = make(first_, kRootInode, "d", S_IFDIR);
  Catalog remover(first_.client);
  Catalog maker(first_.client);
  const Status removed = first_.run(remover.run([&](Operation& removal) -> Task<Status> {
    CO_TRY(co_await remove_name(removal, {kRootInode, kRootInode, "d"}, true));
    co_return co_await maker.run([&](Operation& making) -> Task<Status> {
      making.put_entry({directory, directory, "late"}, file, S_IFREG);
      co_return Ok{};
    });
  }));
  EXPECT_TRUE(fails_with(removed, ENOTEMPTY));
}

TEST_F(Mounts, MoreAttributesThanOneBatchHoldsGoWithTheirInodeThroughAPowerCut) {
  store(first_, kRootInode, "kept", "");
  idle(2s);
  const uint64_t before = must(cluster_.status()).files(1).records();
  for (int round = 0; round < 12; ++round) {
    const bool is_directory = round % 2 == 0;
    const InodeId id = make(first_, kRootInode, "x", is_directory ? S_IFDIR : S_IFREG);
    for (int number = 0; number < 40; ++number) {
      must(first_.run(first_.vfs.attributes().set_extended(
          id, {"user." + std::to_string(number), noise(4 * kKiB)})));
    }
    must(first_.run(first_.vfs.names().remove(kRootInode, "x", is_directory)));
    EXPECT_THAT(must(second_.run(fsck(second_.client, {}))).faults, testing::IsEmpty());
    idle(1s + round * 400ms);
    for (uint32_t node = 1; node <= 6; ++node) cluster_.cut_power(node);
    must(cluster_.await_health(true));
    idle(15s);
    ASSERT_EQ(must(cluster_.status()).files(1).records(), before) << "round " << round;
  }
}

TEST_F(Mounts, AFileTakesLinksUpToTheLimit) {
  const InodeId file = store(first_, kRootInode, "f", "");
  Catalog catalog(first_.client);
  must(first_.run(catalog.run([&](Operation& operation) -> Task<Status> {
    CO_LET(pb::Inode * inode, co_await operation.inode(file));
    inode->set_links(kMostLinks - 1);
    co_return Ok{};
  })));
  must(second_.run(second_.vfs.names().link(file, kRootInode, "last")));
  EXPECT_TRUE(fails_with(second_.run(second_.vfs.names().link(file, kRootInode, "more")), EMLINK));
}

TEST_F(Mounts, ALockRangeCanBeSplit) {
  const InodeId file = store(first_, kRootInode, "f", "x");
  const auto handle = open(first_, file);
  const auto other = open(second_, file);
  const auto is_free = [&](uint64_t byte) {
    return !must(second_.run(
        second_.vfs.locks().test_lock(*other, {LockRequest::Type::kShared, 1, false, byte, byte})));
  };
  must(first_.run(
      first_.vfs.locks().try_lock(*handle, {LockRequest::Type::kExclusive, 1, false, 10, 19})));
  must(first_.run(
      first_.vfs.locks().try_lock(*handle, {LockRequest::Type::kUnlock, 1, false, 12, 13})));
  must(first_.run(
      first_.vfs.locks().try_lock(*handle, {LockRequest::Type::kShared, 1, false, 19, 19})));
  std::string map;
  for (uint64_t byte = 9; byte <= 20; ++byte) map += is_free(byte) ? '.' : 'x';
  EXPECT_EQ(map, ".xx..xxxxx..");
}

}  // namespace
}  // namespace lhrs::sim

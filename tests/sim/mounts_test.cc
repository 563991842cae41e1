#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

using Mounts = Scenario;

constexpr LockRequest kExclusive{LockRequest::Type::kExclusive, 1, true};

TEST_F(Mounts, ADeletedFileLivesUntilTheOtherMountClosesIt) {
  const std::string content = noise(size_t{5} * kBlockSize);
  auto handle = open(second_, store(first_, kRootInode, "f", content));
  must(first_.run(first_.vfs.remove(kRootInode, "f", false)));
  idle(2min);
  EXPECT_EQ(must(read(second_, *handle)), content);
  handle.reset();
  idle(10s);
  EXPECT_EQ(must(cluster_.status()).files(0).records(), 0);
}

TEST_F(Mounts, AFrozenMountLosesItsLockAndItsWritesAndThenWorksAgain) {
  const InodeId file = store(first_, kRootInode, "f", "old");
  const auto stale = open(first_, file);
  must(first_.run(first_.vfs.try_lock(*stale, kExclusive)));
  first_.process.enter([&] { must(stale->file->write(0, Bytes::copy_of("bad"))); });
  first_.process.pause(1min);
  const auto handle = open(second_, file);
  idle(25s);
  EXPECT_FALSE(second_.run(second_.vfs.try_lock(*handle, kExclusive)));
  idle(10s);
  must(second_.run(second_.vfs.try_lock(*handle, kExclusive)));
  must(second_.run(write_and_sync(*handle, 0, "new")));
  idle(30s);
  EXPECT_FALSE(first_.run(Vfs::flush(*stale)));
  EXPECT_EQ(must(read(first_, *open(first_, file))), "new");
}

TEST_F(Mounts, AnOutageOfTheNodesCostsNoMountItsLock) {
  const InodeId file = store(first_, kRootInode, "f", "x");
  const auto held = open(first_, file);
  must(first_.run(first_.vfs.try_lock(*held, kExclusive)));
  for (const uint32_t node : {4, 5, 6}) cluster_.kill(node);
  idle(5min);
  cluster_.start(4);
  idle(1min);
  EXPECT_FALSE(second_.run(second_.vfs.try_lock(*open(second_, file), kExclusive)));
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
  must(second_.run(second_.vfs.set_attributes(file, {.size = 1})));
  must(first_.run(write_and_sync(*handle, 3, "X")));
  EXPECT_EQ(must(read(second_, *open(second_, file))), std::string("a\0\0X", 4));
}

TEST_F(Mounts, ALockRangeCanBeSplit) {
  const InodeId file = store(first_, kRootInode, "f", "x");
  const auto handle = open(first_, file);
  const auto other = open(second_, file);
  const auto is_free = [&](uint64_t byte) {
    return !must(second_.run(
        second_.vfs.test_lock(*other, {LockRequest::Type::kShared, 1, false, byte, byte})));
  };
  must(first_.run(first_.vfs.try_lock(*handle, {LockRequest::Type::kExclusive, 1, false, 10, 19})));
  must(first_.run(first_.vfs.try_lock(*handle, {LockRequest::Type::kUnlock, 1, false, 12, 13})));
  must(first_.run(first_.vfs.try_lock(*handle, {LockRequest::Type::kShared, 1, false, 19, 19})));
  std::string map;
  for (uint64_t byte = 9; byte <= 20; ++byte) map += is_free(byte) ? '.' : 'x';
  EXPECT_EQ(map, ".xx..xxxxx..");
}

}  // namespace
}  // namespace lhrs::sim

#include "tests/sim/mount_scenario.h"
#include "tests/sim/tree_traffic.h"

namespace lhrs::sim {
namespace {

// The first mount has written some files, and the second walks through them.
class Walks : public MountScenario {
 protected:
  static constexpr size_t kFiles = 200;

  explicit Walks(const Limits& limits = {})
      : MountScenario(limits), home_(make(first_, kRootInode, "home", S_IFDIR)) {
    for (size_t file = 0; file < kFiles; ++file) store(first_, home_, std::to_string(file), "text");
    idle(15s);
  }

  // Returns the file that comes next.
  InodeId walk(size_t count) {
    const auto files = must(second_.run(list_all(second_.vfs, home_)));
    for (const DirectoryEntry& file : std::span(files).first(count)) {
      EXPECT_TRUE(has(second_, home_, file.name));
      content(second_, file.inode);
    }
    return files.at(count).inode;
  }
  static void write(User& user, InodeId id, const std::string& bytes) {
    const auto handle = open(user, id);
    must(handle->file->write(0, Bytes::copy_of(bytes)));
    must(user.run(Files::flush(*handle)));
  }
  void expect_close_to_be_seen(InodeId id) {
    ASSERT_TRUE(second_.vfs.catalog().leased(inode_key(id)));
    write(first_, id, "longer");
    EXPECT_EQ(open(second_, id)->size, 6);
    EXPECT_EQ(content(second_, id), "longer");
  }

  InodeId home_;
};

TEST_F(Walks, OfANewMountAskForFewOfTheirFiles) {
  for (const char* which : {"the first walk", "one through cached files"}) {
    EXPECT_LT(requests_of(second_, [&] { walk(kFiles - 1); }).first, kFiles / 8) << which;
    idle(2s);
  }
}

TEST_F(Walks, SeeACloseOfAFileThatTheyHaveFetched) { expect_close_to_be_seen(walk(20)); }

TEST_F(Walks, DoNotWaitForTheirOwnLeases) {
  const InodeId next = walk(20);
  EXPECT_LT(time_of([&] { write(second_, next, "n"); }), 10ms);
  EXPECT_EQ(content(second_, next), "next");
}

TEST_F(Walks, HoldAWriterUpOnlyOnceInAWhile) {
  InodeId next = walk(20);
  EXPECT_GT(time_of([&] { write(first_, next, "n"); }), 30ms);
  next = walk(20);
  EXPECT_LT(time_of([&] { write(first_, next, "N"); }), 10ms);
}

TEST_F(Walks, SeeACloseThatIsStillQueued) {
  first_.vfs.write_back();
  const InodeId next = must(second_.run(list_all(second_.vfs, home_))).at(20).inode;
  write(first_, next, "t");
  write(first_, next, "T");
  idle(10ms);
  ASSERT_EQ(walk(20), next);
  write(first_, next, "n");
  EXPECT_EQ(content(second_, next), "next");
}

// Their leases outlast a change of the bucket's leader.
class SlowWalks : public Walks {
 protected:
  SlowWalks() : Walks({.read_lease = 20s}) {}

  uint32_t leader() {
    must(second_.run(second_.connect()));
    const BucketId bucket = second_.client.bucket_of(FileId::kNames, hash_of(home_));
    return second_.client.locator().map().server_of(FileId::kNames, bucket)->id();
  }
};

TEST_F(SlowWalks, SeeACloseAfterAFailover) {
  const InodeId next = walk(20);
  cluster_.terminate(leader());
  idle(1s);
  expect_close_to_be_seen(next);
}

TEST_F(SlowWalks, SeeACloseAfterASplit) {
  const InodeId next = walk(20);
  const BucketId before = second_.client.bucket_of(FileId::kNames, hash_of(home_));
  pb::Settings changes;
  changes.set_bucket_size(uint64_t{4} * kBlockSize);
  must(cluster_.tune(changes));
  idle(10s);
  must(second_.run(second_.connect()));
  ASSERT_NE(second_.client.bucket_of(FileId::kNames, hash_of(home_)), before);
  expect_close_to_be_seen(next);
}

}  // namespace
}  // namespace lhrs::sim

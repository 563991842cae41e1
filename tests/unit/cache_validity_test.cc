#include "fs/vfs/cache_validity.h"

#include <gmock/gmock.h>

#include "common/runtime/simulated/world.h"

namespace lhrs {
namespace {

class CachedPages : public testing::Test {
 protected:
  CachedPages() {
    inode_.id = InodeId{9};
    validity_.track(inode_.id);
  }
  bool must_go() { return validity_.revalidate(inode_); }
  void change() { inode_.data.set_data_version(inode_.data.data_version() + 1); }

  World world_{1};
  SimulatedProcess process_{world_, "mount"};
  Client client_{process_, {"coordinator:1"}, Keyring({"secret"})};
  CacheValidity validity_{client_};
  Inode inode_;
};

TEST_F(CachedPages, GoOnceForEachChangeByAnother) {
  EXPECT_TRUE(must_go());
  EXPECT_FALSE(must_go());
  change();
  EXPECT_TRUE(must_go());
  EXPECT_FALSE(must_go());
}

TEST_F(CachedPages, OutlastTheirOwnWriteUnlessAnotherCameFirst) {
  must_go();
  validity_.note_written(inode_.id, 0);
  change();
  EXPECT_FALSE(must_go());
  change();
  validity_.note_written(inode_.id, 2);
  EXPECT_TRUE(must_go());
}

TEST_F(CachedPages, AreNeverKeptWhileAnotherMountWritesWithoutTheInode) {
  inode_.data.add_writers(client_.id());
  must_go();
  EXPECT_FALSE(must_go());
  inode_.data.add_writers(client_.id() + 1);
  EXPECT_TRUE(must_go());
  inode_.data.clear_writers();
  EXPECT_TRUE(must_go());
}

TEST_F(CachedPages, GoWhenTheyAreDistrustedOrForgotten) {
  std::vector<InodeId> told;
  validity_.on_stale = [&](InodeId id) { told.push_back(id); };
  must_go();
  validity_.note_stale(inode_.id);
  EXPECT_TRUE(must_go());
  validity_.distrust_all();
  EXPECT_TRUE(must_go());
  validity_.forget(inode_.id);
  EXPECT_TRUE(must_go());
  EXPECT_THAT(told, testing::ElementsAre(inode_.id));
}

}  // namespace
}  // namespace lhrs

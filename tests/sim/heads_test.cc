#include <linux/falloc.h>

#include "tests/sim/mount_scenario.h"

namespace lhrs::sim {
namespace {

constexpr size_t kHeadSize = kBlockSize / 8;

class Heads : public MountScenario {
 protected:
  Inode stored(InodeId id) {
    return must(second_.run(second_.vfs.catalog().inode(id, Catalog::Freshness::kNow)));
  }
  static Task<Status> write_after(Duration delay, FileHandle& handle, uint64_t offset,
                                  std::string bytes) {
    co_await handle.file->table().catalog.client().runtime().sleep(delay);
    CO_TRY(handle.file->write(offset, Bytes::copy_of(bytes)));
    co_return co_await Files::flush(handle);
  }
};

TEST_F(Heads, AFileKeepsItsBytesAsItGrowsPastItsHeadAndShrinks) {
  std::string expected = noise(kHeadSize / 2);
  const InodeId id = store(first_, kRootInode, "f", expected);
  EXPECT_EQ(stored(id).data.head().length(), expected.size());
  const auto handle = open(first_, id);
  for (const auto& [offset, length] :
       {std::pair<size_t, size_t>(kHeadSize - 4, 8), {0, 4 * kBlockSize}, {3, 2}}) {
    const std::string bytes = noise(length);
    expected.resize(std::max(expected.size(), offset + length));
    expected.replace(offset, length, bytes);
    must(first_.run(write_and_sync(*handle, offset, bytes)));
    EXPECT_EQ(content(second_, id), expected);
  }
  must(first_.run(first_.vfs.files().allocate(*handle, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                              8, kHeadSize)));
  expected.replace(8, kHeadSize, kHeadSize, '\0');
  EXPECT_EQ(content(second_, id), expected);
  for (const size_t size : {size_t{5}, size_t{kBlockSize}, size_t{0}, kHeadSize}) {
    must(first_.run(first_.vfs.attributes().set(id, {.size = size})));
    expected.resize(size);
    EXPECT_EQ(content(second_, id), expected);
  }
  expect_sound_volume();
}

TEST_F(Heads, TwoFirstWritesBothSurviveWhicheverWins) {
  std::set<bool> outcomes;
  for (Duration delay = 0s; delay < 3ms; delay += 100us) {
    const InodeId id = make(first_, kRootInode, std::to_string(delay.count()), S_IFREG);
    const auto small = open(second_, id);
    const auto large = open(first_, id);
    // So that neither waits for a recall.
    must(second_.run(second_.vfs.attributes().set(id, {.mode = 0600})));
    const std::string rest = noise(kBlockSize - 4);
    first_.spawn([](Task<Status> task) -> Task<> {
      must(co_await task);
    }(write_after(1ms, *large, 4, rest)));
    must(second_.run(write_after(delay, *small, 0, "head")));
    idle(100ms);
    EXPECT_EQ(content(second_, id), "head" + rest);
    outcomes.insert(stored(id).data.has_head());
  }
  EXPECT_EQ(outcomes.size(), 2);
}

TEST_F(Heads, AMountThatKeepsChangingOneDoesNotShutAnotherOut) {
  const InodeId id = store(first_, kRootInode, "f", "....");
  const auto busy = open(first_, id);
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine)
    world_.delays[Cluster::host(machine)] = 2ms;
  bool stop = false;
  first_.spawn([](FileHandle& handle, const bool& ends) -> Task<> {
    while (!ends) must(co_await write_after(1ms, handle, 0, "a"));
  }(*busy, stop));
  idle(100ms);
  must(second_.run(write_after(0s, *open(second_, id), 2, "b")));
  stop = true;
  idle(10s);
  EXPECT_EQ(content(second_, id), "a.b.");
}

TEST_F(Heads, ADirectReadAsksANode) {
  const InodeId id = store(first_, kRootInode, "f", "text");
  const auto handle = must(first_.run(open_file(first_.vfs, id, O_RDONLY | O_DIRECT)));
  EXPECT_EQ(requests_of(first_, [&] { EXPECT_EQ(must(read(first_, *handle)), "text"); }),
            Count(1, 0));
}

TEST_F(Heads, OneThatIsLostGivesAnErrorUntilTheFileIsWrittenAgain) {
  const InodeId id = store(first_, kRootInode, "f", "text");
  Transaction loss;
  loss.overwrite(Version{head_key(id)});
  must(first_.run(first_.vfs.catalog().transactor().commit(loss)));
  const auto handle = open(second_, id);
  EXPECT_TRUE(read(second_, *handle).is(Code::kDamaged));
  EXPECT_THAT(must(second_.run(fsck(second_.client, {}))).damaged,
              testing::ElementsAre(testing::HasSubstr("/f")));
  must(second_.run(write_and_sync(*handle, 0, "other")));
  EXPECT_EQ(content(first_, id), "other");
}

TEST_F(Heads, ManySmallFilesAreDeletedWithFewRequests) {
  constexpr int kFiles = 100;
  const InodeId home = make(first_, kRootInode, "home", S_IFDIR);
  for (int file = 0; file < kFiles; ++file)
    store(first_, home, std::to_string(file), noise(file % 10 == 0 ? kBlockSize : 4));
  for (int file = 0; file < kFiles; ++file)
    must(first_.run(first_.vfs.names().remove(home, std::to_string(file), false)));
  const auto [reads, writes] = requests_of(first_, [&] { idle(25s); });
  EXPECT_LT(reads + writes, kFiles / 2);
  const FsckReport left = must(second_.run(fsck(second_.client, {})));
  EXPECT_EQ(std::pair(left.inodes, left.blocks), std::pair(uint64_t{2}, uint64_t{0}));
}

}  // namespace

}  // namespace lhrs::sim

#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

class ReadAhead : public Scenario {
 protected:
  static constexpr uint64_t kBlocks = 512;

  ReadAhead()
      : content_(noise(kBlocks * kBlockSize)), file_(store(first_, kRootInode, "f", content_)) {
    must(cluster_.await_health(true));
    for (uint32_t node = 1; node < cluster_.machines(); ++node)
      world_.delays[Cluster::host(node)] = 10ms;
  }

  void read_block(FileHandle& handle, uint64_t block) {
    ASSERT_TRUE(must(read(second_, handle, block * kBlockSize, kBlockSize)) ==
                content_.substr(block * kBlockSize, kBlockSize));
  }
  uint64_t bytes_served() {
    uint64_t bytes = 0;
    for (uint32_t node = 1; node < cluster_.machines(); ++node)
      bytes += cluster_.meters(node).read_bytes;
    return bytes;
  }

  std::string content_;
  InodeId file_;
};

TEST_F(ReadAhead, FollowsSeveralStreamsInOneFileAndFetchesEachBlockOnce) {
  for (const uint64_t streams : {1, 2, 8}) {
    const auto handle = open(second_, file_);
    const Time start = world_.now();
    const uint64_t before = bytes_served();
    for (uint64_t next = 0; next < kBlocks; ++next)
      read_block(*handle, next % streams * (kBlocks / streams) + next / streams);
    EXPECT_LT(world_.now() - start, kBlocks * 10ms / 8) << streams << " streams";
    // A stream also fetches the first blocks of the next.
    EXPECT_LT(bytes_served() - before, content_.size() * 4 / 3) << streams << " streams";
  }
}

TEST_F(ReadAhead, StopsAndLetsGoWhenReadsTurnRandom) {
  const auto handle = open(second_, file_);
  for (uint64_t block = 0; block < 40; ++block) read_block(*handle, block);
  idle(100ms);
  ASSERT_GE(handle->file->table().blocks_read_ahead, 16);
  const uint64_t before = bytes_served();
  for (uint64_t block = kBlocks - 2; block > kBlocks - 202; block -= 2) read_block(*handle, block);
  EXPECT_LT(bytes_served() - before, uint64_t{110} * kBlockSize);
  EXPECT_EQ(handle->file->table().blocks_read_ahead, 0);
}

TEST_F(ReadAhead, IdleFilesLeaveRoomForOthers) {
  std::vector<std::unique_ptr<FileHandle>> handles(10);
  for (auto& handle : handles) {
    handle = open(second_, file_);
    for (uint64_t block = 0; block < 20; ++block) read_block(*handle, block);
  }
  idle(3s);
  EXPECT_THAT(handles.front()->file->table().blocks_read_ahead,
              testing::AllOf(testing::Gt(0), testing::Lt(FileTable::kMostReadAhead / 2)));
}

}  // namespace
}  // namespace lhrs::sim

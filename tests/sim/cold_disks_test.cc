#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

class ColdDisks : public Scenario {
 protected:
  static constexpr uint64_t kBlocks = 96;
  static constexpr Duration kReadTime = 20ms;

  ColdDisks()
      : content_(noise(kBlocks * kBlockSize)), file_(store(first_, kRootInode, "f", content_)) {
    must(cluster_.await_health(true));
    idle(3s);
    for (uint32_t node = 1; node < cluster_.machines(); ++node)
      cluster_.disk(node).read_time = kReadTime;
    direct_ = must(second_.run(second_.vfs.files().open(file_, O_DIRECT, 1)));
    second_.client.hedger().mode = Hedging::kOff;
    world_.cold_reads = 1;
  }

  Task<Status> check_page(uint64_t block) {
    const Blocks blocks(second_.client, file_, pb::Inode());
    CO_LET(const Bytes bytes, co_await blocks.read(block, 0, kPageSize));
    EXPECT_TRUE(bytes.text() == content_.substr(block * kBlockSize, kPageSize));
    co_return Ok{};
  }
  Duration time_to_read(uint64_t blocks) {
    std::vector<Task<Status>> reads;
    reads.reserve(blocks);
    for (uint64_t block = 0; block < blocks; ++block) reads.push_back(check_page(block));
    const Time start = world_.now();
    must(second_.run(all_ok(second_.process, std::move(reads))));
    return world_.now() - start;
  }
  uint64_t stalls() {
    uint64_t count = 0;
    for (uint32_t node = 1; node < cluster_.machines(); ++node) count += cluster_.disk(node).stalls;
    return count;
  }
  uint32_t server_of_first_block() {
    const ClusterMap& map = first_.client.locator().map();
    return map
        .server_of(FileId::kBlocks, map.image(FileId::kBlocks).address(block_key(file_, 0).hash))
        ->id();
  }

  std::string content_;
  InodeId file_;
  std::unique_ptr<FileHandle> direct_;
};

TEST_F(ColdDisks, ManyReadsTakeAsLongAsOne) {
  // A key, a rank and a slot, each of which may take twice the time.
  EXPECT_THAT(time_to_read(kBlocks),
              testing::AllOf(testing::Ge(kReadTime), testing::Le(7 * kReadTime)));
  EXPECT_EQ(stalls(), 0);
}

TEST_F(ColdDisks, ACachedReadPassesAColdReadAndAColdWriteInItsBucket) {
  time_to_read(1);
  const auto writer = open(first_, file_);
  for (uint32_t node = 1; node < cluster_.machines(); ++node) cluster_.disk(node).read_time = 500ms;
  const auto ignore = [](auto task) -> Task<> { std::ignore = co_await task; };
  second_.spawn(ignore(second_.vfs.files().read(*direct_, uint64_t{2} * kPageSize, kPageSize)));
  idle(10ms);
  first_.spawn(ignore(write_and_sync(*writer, uint64_t{3} * kPageSize, "x")));
  idle(50ms);
  EXPECT_LT(time_to_read(1), kReadTime);
  idle(20s);
}

TEST_F(ColdDisks, NoMemberStopsForTheOldPagesOfAWrite) {
  const auto handle = open(first_, file_);
  for (uint64_t block = 0; block < 24; ++block) {
    content_[block * kBlockSize + 1] = 'x';
    must(handle->file->write(block * kBlockSize + 1, Bytes::copy_of("x")));
  }
  must(first_.run(Files::sync(*handle)));
  EXPECT_EQ(stalls(), 0);
  time_to_read(kBlocks);
  world_.cold_reads = 0;
  must(cluster_.check_parity());
}

TEST_F(ColdDisks, NoMemberStopsForADegradedReadOrAScrub) {
  EXPECT_EQ(must(cluster_.scrub()).lost(), 0);
  cluster_.kill(server_of_first_block());
  time_to_read(kBlocks / 4);
  EXPECT_TRUE(was_reached("stand-in decoded"));
  EXPECT_EQ(stalls(), 0);
}

TEST_F(ColdDisks, NoMemberStopsForTheIndexInAHedgedReadOrAListing) {
  // So that no lease is written meanwhile.
  for (User* user : {&first_, &second_}) must(user->run(user->vfs.stop()));
  for (uint32_t node = 1; node < cluster_.machines(); ++node) cluster_.disk(node).index_stalls = 0;
  second_.client.hedger().mode = Hedging::kAlways;
  for (uint64_t block = 0; block < 8; ++block) must(second_.run(check_page(block)));
  pb::Inode inode;
  inode.set_reach(kBlocks);
  const Blocks blocks(second_.client, file_, inode);
  EXPECT_EQ(must(second_.run(blocks.list(0, kBlocks))).size(), kBlocks);
  for (uint32_t node = 1; node < cluster_.machines(); ++node)
    EXPECT_EQ(cluster_.disk(node).index_stalls, 0) << node;
}

TEST_F(ColdDisks, ADiskWhoseReadsHangIsLeftOutAndTakenBack) {
  const uint32_t node = server_of_first_block();
  cluster_.disk(node).read_time = 30s;
  EXPECT_LT(time_to_read(1), 15s);
  EXPECT_TRUE(was_reached("disk hangs"));
  cluster_.disk(node).read_time = 50us;
  must(cluster_.await_health(false));
}

}  // namespace
}  // namespace lhrs::sim

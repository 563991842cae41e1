#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

class WriteAhead : public Scenario {
 protected:
  static constexpr uint64_t kStripe = uint64_t{4} * kBlockSize;
  static constexpr uint64_t kStripes = 512;

  WriteAhead() : Scenario(in_one_group()), content_(noise(kStripes * kStripe)) {
    must(cluster_.await_health(true));
    for (uint32_t node = 1; node < cluster_.machines(); ++node)
      cluster_.disk(node).sync_time = 20ms;
  }

  // With `rewrites`, it goes back into each stripe a little later.
  Task<Status> stream(FileHandle& handle, bool rewrites) {
    for (uint64_t at = 0; at < content_.size(); at += kStripe) {
      CO_TRY(co_await handle.file->await_room());
      CO_TRY(handle.file->write(at, Bytes::copy_of(content_.substr(at, kStripe))));
      if (!rewrites || at < 20 * kStripe) continue;
      const uint64_t back = at - 20 * kStripe + 7;
      CO_TRY(handle.file->write(back,
                                Bytes::copy_of(content_.replace(back, 4, "anew").substr(back, 4))));
    }
    co_return co_await Files::flush(handle);
  }
  // Returns how much the data members have been given.
  uint64_t write_and_verify(bool rewrites) {
    const InodeId file = make(first_, kRootInode, "f", S_IFREG);
    must(first_.run(stream(*open(first_, file), rewrites)));
    EXPECT_TRUE(must(read(second_, *open(second_, file))) == content_);
    must(cluster_.await_health(true));
    must(cluster_.check_parity());
    uint64_t bytes = 0;
    for (uint32_t node = 1; node < cluster_.machines(); ++node)
      bytes += cluster_.meters(node).written_bytes;
    return bytes;
  }

  std::string content_;
};

TEST_F(WriteAhead, AStreamIsStagedAheadAndOnlyOnce) {
  EXPECT_LT(write_and_verify(false), content_.size() * 11 / 10);
  EXPECT_GT(path_counts()["stripe was staged ahead"], kStripes / 8);
  EXPECT_FALSE(was_reached("stripe was staged ahead in vain"));
}

TEST_F(WriteAhead, AStripeThatChangesAfterItWasStagedIsStoredWithTheChange) {
  write_and_verify(true);
  EXPECT_TRUE(was_reached("stripe was staged ahead in vain"));
}

}  // namespace
}  // namespace lhrs::sim

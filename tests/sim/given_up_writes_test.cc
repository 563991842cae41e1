#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

class GivenUpWrites : public Scenario {
 protected:
  void leave_room(SimulatedDisk::Room room) {
    for (uint32_t node = 1; node < cluster_.machines(); ++node) cluster_.disk(node).room = room;
    idle(1s);
  }
  std::string content_of(InodeId file) { return must(read(second_, *open(second_, file))); }
};

TEST_F(GivenUpWrites, StopTheRenameOfAProgramThatIgnoresClose) {
  const InodeId kept = store(first_, kRootInode, "kept", "old");
  const InodeId draft = make(first_, kRootInode, "draft", S_IFREG);
  leave_room(SimulatedDisk::Room::kOnlyReserve);
  {
    const auto handle = open(first_, draft);
    must(handle->file->write(0, Bytes::copy_of("new")));
    ASSERT_TRUE(first_.run(Files::flush(*handle)).is(Code::kNoSpace));
  }
  leave_room(SimulatedDisk::Room::kPlenty);
  EXPECT_FALSE(first_.run(
      first_.vfs.names().rename(kRootInode, "draft", kRootInode, "kept", RenameMode::kReplace)));
  EXPECT_EQ(content_of(kept), "old");
}

TEST_F(GivenUpWrites, DoNotKeepAFileOnAFullDiskFromBeingEmptied) {
  const InodeId log = store(first_, kRootInode, "log", noise(kBlockSize));
  const auto logger = open(first_, log);
  leave_room(SimulatedDisk::Room::kOnlyReserve);
  must(logger->file->write(kBlockSize, Bytes::copy_of("more")));
  must(first_.run(first_.vfs.attributes().set(log, {.size = 0})));
  EXPECT_EQ(content_of(log), "");
  EXPECT_TRUE(first_.run(Files::sync(*logger)).is(Code::kNoSpace));
}

TEST_F(GivenUpWrites, FailTheTruncationThatWouldHaveKeptThem) {
  const InodeId file = store(first_, kRootInode, "f", "old and more");
  const auto handle = open(first_, file);
  leave_room(SimulatedDisk::Room::kOnlyReserve);
  must(handle->file->write(0, Bytes::copy_of("new")));
  const auto truncate = [&] { return first_.run(first_.vfs.attributes().set(file, {.size = 3})); };
  EXPECT_TRUE(truncate().is(Code::kNoSpace));
  must(truncate());
  EXPECT_EQ(content_of(file), "old");
}

TEST_F(GivenUpWrites, DoNotLandOnTopOfLaterOnes) {
  const InodeId file = store_in_blocks(first_, "f", "old");
  const Key key = block_key(file, 0);
  const auto put = [&](const std::string& value) {
    pb::Write request;
    *request.add_changes()->mutable_key() = to_message(key);
    return first_.client.write(FileId::kBlocks, key.hash, request, {Bytes::copy_of(value)});
  };
  // As a frozen node would pass it on later.
  Parts late;
  const pb::NodeInfo node =
      *first_.client.locator().map().server_of(FileId::kBlocks, BucketId(key.hash % 4));
  pb::Request stalled;
  world_.on_frame = [&](const std::string& from, const std::string& /*to*/, const Parts& frame) {
    pb::Request request;
    if (from != "first" || frame.size() != 2 || frame[1].text() != "one" ||
        !parse(frame[0].text(), request))
      return;
    stalled = request;
    late = {frame[1]};
  };
  first_.client.set_io_timeout(1s);
  world_.cut("first", node.host());
  ASSERT_TRUE(first_.run(put("one")).is(Code::kUnavailable));
  idle(3s);
  world_.drop_frames();
  world_.heal();
  first_.client.set_io_timeout(std::nullopt);
  // The next write takes another slot.
  std::vector<Task<Result<Written>>> writes;
  pb::Write elsewhere;
  *elsewhere.add_changes()->mutable_key() = to_message(block_key(file, 1));
  writes.push_back(first_.client.write(FileId::kBlocks, key.hash ^ 1, elsewhere, {Bytes()}));
  writes.push_back(put("two"));
  must(first_.run(all_ok(first_.process, std::move(writes))));
  ASSERT_FALSE(late.empty());
  EXPECT_FALSE(second_.run(second_.client.caller().call(&node, stalled, late)));
  EXPECT_EQ(content_of(file), "two");
  world_.on_frame = nullptr;
}

TEST_F(GivenUpWrites, AreInDoubtOnlyIfTheyWereSent) {
  const Key key = block_key(store(first_, kRootInode, "f", "old"), 0);
  pb::Write write;
  *write.add_changes()->mutable_key() = to_message(key);
  pb::Read read;
  read.add_names(key.name);
  Client& client = first_.client;
  client.set_io_timeout(1s);
  for (uint32_t node = 1; node < cluster_.machines(); ++node)
    world_.cut(Cluster::host(node), "first");

  const auto sent = first_.run(client.write(FileId::kBlocks, key.hash, write, {Bytes()}));
  EXPECT_TRUE(sent.is(Code::kUnavailable) && sent.is_in_doubt());
  // It waits for the fence against the first.
  const auto held = first_.run(client.write(FileId::kBlocks, key.hash, write, {Bytes()}));
  EXPECT_TRUE(held.is(Code::kUnavailable) && !held.is_in_doubt());
  const auto found = first_.run(client.read(FileId::kBlocks, key.hash, read));
  EXPECT_TRUE(found.is(Code::kUnavailable) && !found.is_in_doubt());
}

TEST_F(GivenUpWrites, AHoleThatWasCalledOffIsNotPunched) {
  const InodeId file = store(first_, kRootInode, "f", "kept");
  const auto handle = open(first_, file);
  const int punch = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
  EXPECT_TRUE(fails_with(
      first_.run(first_.vfs.files().allocate(*handle, punch, 0, 4, [] { return true; })), EINTR));
  EXPECT_EQ(content_of(file), "kept");
}

}  // namespace
}  // namespace lhrs::sim

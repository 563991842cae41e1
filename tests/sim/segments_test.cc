#include <fcntl.h>
#include <gmock/gmock.h>

#include "common/runtime/coverage.h"
#include "fs/fsck/fsck.h"
#include "tests/sim/numbered_records.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

class Segments : public Scenario {
 protected:
  Segments() : Scenario(settings("lhs", "bcode", 2)) {}
};

TEST_F(Segments, ACrashAtAnyMomentOfAWriteLeavesTheOldBlockOrTheNew) {
  std::string stored = noise(kBlockSize);
  const InodeId file = store(first_, kRootInode, "f", stored);
  std::map<bool, int> outcomes;
  for (int round = 0; round < 60; ++round) {
    auto user = std::make_unique<User>(world_, "doomed");
    must(user->run(user->connect()));
    const std::string next = noise(kBlockSize);
    user->spawn([](Client& client, InodeId id, Bytes bytes) -> Task<> {
      Effects effects;
      std::ignore = co_await Blocks(client, id, {}).change({0, 0, bytes}, effects, true);
    }(user->client, file, Bytes::copy_of(next)));
    idle(round * 250us);
    user.reset();
    for (uint32_t node = 1; node <= 6 && round % 2 == 1; ++node) cluster_.cut_power(node);
    if (round % 4 == 3) cluster_.wipe(1 + world_.below(6));
    cluster_.start_all();
    must(cluster_.await_health(false));
    const Bytes found = must(second_.run(Blocks(second_.client, file, {}).read(0, 0, kBlockSize)));
    ASSERT_THAT(found.text(), testing::AnyOf(stored, next));
    ++outcomes[found.text() == next];
    stored = found.text();
  }
  EXPECT_EQ(outcomes.size(), 2);
  must(cluster_.await_health(true));
  must(cluster_.check_parity());
}

TEST_F(Segments, AWriterStopsWaitingForAHungMemberThatNeverHearsThatItIsLeftOut) {
  world_.cut(Cluster::host(0), Cluster::host(6));
  world_.cut(Cluster::host(6), Cluster::host(0));
  cluster_.disk(6).hangs_until = kNever;
  const Time start = world_.now();
  must(first_.run(put_numbered(first_.client, 1, kBlockSize)));
  EXPECT_LT(world_.now() - start, 15s);
}

TEST_F(Segments, WritesOfTwoMountsToOneBlockAtOnceAllSurvive) {
  std::string content(64, '.');
  const InodeId file = store(first_, kRootInode, "f", content);
  const auto one = open(first_, file);
  const auto other = open(second_, file);
  const uint64_t clashes = path_counts()["segments staged in vain"];
  for (uint64_t at = 0; at < content.size(); at += 2) {
    content.replace(at, 2, "ab");
    first_.spawn([](Task<Status> task) -> Task<> {
      EXPECT_TRUE(co_await task);
    }(write_and_sync(*one, at, "a")));
    must(second_.run(write_and_sync(*other, at + 1, "b")));
    idle(300ms);
  }
  EXPECT_GT(path_counts()["segments staged in vain"], clashes);
  EXPECT_EQ(must(read(second_, *open(second_, file))), content);
}

TEST_F(Segments, TheBCodeIsReadInThreeWays) {
  const std::string content = noise(kBlockSize);
  const InodeId file = store(first_, kRootInode, "f", content);
  // How many members are asked for their data alone, and how many for their whole segment.
  const auto requests = [&](Hedging mode) {
    second_.client.hedger().mode = mode;
    must(second_.run(second_.connect()));
    std::pair<int, int> count;
    world_.on_frame = [&](const std::string&, const std::string&, const Parts& frame) {
      pb::Request request;
      if (parse(frame.front().text(), request) && request.member().has_client_read_shares())
        ++(request.member().client_read_shares().column_only() ? count.first : count.second);
    };
    for (int round = 0; round < 2; ++round, idle(100ms)) {
      // The first round opens the connections.
      count = {};
      EXPECT_EQ(must(second_.run(Blocks(second_.client, file, {}).read(0, 0, kBlockSize))).text(),
                content);
    }
    world_.on_frame = nullptr;
    return count;
  };
  EXPECT_EQ(requests(Hedging::kOff), std::pair(6, 0));
  EXPECT_EQ(requests(Hedging::kAlways), std::pair(0, 6));
  cluster_.kill(3);
  idle(5s);
  EXPECT_EQ(requests(Hedging::kOff), std::pair(0, 4));
}

TEST_F(Segments, AScanJoinsThemAtTheirBucketsAlsoWithTwoNodesDown) {
  for (int i = 0; i < 40; ++i)
    store(first_, kRootInode, std::to_string(i), noise(100) + (i % 4 == 0 ? "needle" : ""));
  cluster_.kill(2);
  cluster_.kill(5);
  pb::Read request;
  request.mutable_scan()->set_contains("needle");
  size_t found = 0;
  must(second_.run(second_.client.scan(FileId::kBlocks, request, [&](Found& page) {
    found += std::ranges::count_if(
        page.records, [](const Record& record) { return record.bytes.text().ends_with("needle"); });
    return true;
  })));
  EXPECT_EQ(found, 10);
}

TEST_F(Segments, AFullVolumeCanStillBeTruncated) {
  const std::string content = noise(size_t{4} * kBlockSize);
  const InodeId file = store(first_, kRootInode, "f", content);
  for (uint32_t node = 1; node <= 6; ++node)
    cluster_.disk(node).room = SimulatedDisk::Room::kOnlyReserve;
  idle(1s);
  EXPECT_TRUE(first_.run(write_and_sync(*open(first_, file), 0, "x")).is(Code::kNoSpace));
  must(first_.run(first_.vfs.attributes().set(file, {.size = 100})));
  idle(10s);
  EXPECT_EQ(must(cluster_.status()).files(0).data_bytes(), 100);
  EXPECT_EQ(must(read(second_, *open(second_, file))), content.substr(0, 100));
}

TEST_F(Segments, CuttingABlockThatNeedsAnAbsentNodeDoesNotLoseIt) {
  const std::string content = noise(size_t{2} * kBlockSize);
  pb::Write request;
  *request.add_changes()->mutable_key() = to_message(Key{0, "record"});
  must(first_.run(first_.client.write(FileId::kBlocks, 0, request, {Bytes::copy_of(content)})));
  idle(2s);
  cluster_.kill(1);
  cluster_.kill(2);
  idle(5s);
  pb::Read search;
  search.add_names("record");
  const auto find = [&] {
    return must(first_.run(first_.client.read(FileId::kBlocks, 0, search))).records.at(0);
  };
  for (int flips = 0; flips < 100 && (find().tag & kLostFlag) == 0; ++flips)
    cluster_.disk(3).flip_bit();
  request.mutable_changes(0)->set_kind(pb::Change::ZERO);
  request.mutable_changes(0)->set_offset(100);
  request.mutable_changes(0)->set_length(content.size());
  EXPECT_TRUE(first_.run(first_.client.write(FileId::kBlocks, 0, request, Parts(1)))
                  .is(Code::kUnavailable));
  cluster_.start_all();
  must(cluster_.await_health(true));
  EXPECT_EQ(find().bytes.text(), content);
}

TEST_F(Segments, AfterALossIsAcceptedNoBlockOfTheGroupIsTakenForAHole) {
  const InodeId file = store(first_, kRootInode, "f", noise(size_t{8} * kBlockSize));
  for (const uint32_t node : {1, 2, 3}) cluster_.wipe(node);
  cluster_.start_all();
  idle(10s);
  must(first_.run(first_.ask([] {
    pb::Request request;
    request.mutable_accept_loss();
    return request;
  }())));
  must(cluster_.await_health(true));
  for (uint64_t block = 0; block < 8; ++block)
    EXPECT_TRUE(second_.run(Blocks(second_.client, file, {}).read(block, 0, 1)).is(Code::kDamaged));
  User tool(world_, "tool");
  must(tool.run(tool.connect()));
  EXPECT_THAT(must(tool.run(fsck(tool.client, {.accept_loss = true}))).faults, testing::IsEmpty());
  must(tool.run(tool.mount()));
  store(tool, kRootInode, "new", noise(size_t{8} * kBlockSize));
  must(cluster_.await_health(true));
  must(cluster_.check_parity());
}

}  // namespace
}  // namespace lhrs::sim

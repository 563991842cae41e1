#include <fcntl.h>
#include <gmock/gmock.h>

#include "common/runtime/coverage.h"
#include "fs/fsck/fsck.h"
#include "server/schemes/lhg/parity_file.h"
#include "tests/sim/numbered_records.h"
#include "tests/sim/scenario.h"
#include "tests/unit/vectors.h"

namespace lhrs::sim {
namespace {

using testing::Contains;

class Grouping : public Scenario {
 protected:
  Grouping() : Scenario(settings("lhg", "rs8", 1)) {}

  void fill(size_t blocks) {
    content_ = noise(blocks * kBlockSize);
    file_ = store(first_, kRootInode, "f", content_);
    must(cluster_.await_health(true));
  }
  void overwrite() {
    content_ = noise(content_.size());
    must(first_.run(write_and_sync(*open(first_, file_), 0, content_)));
  }
  void expect_whole() { EXPECT_EQ(must(read(second_, *open(second_, file_))), content_); }
  void expect_sound() {
    must(cluster_.await_health(true));
    must(cluster_.check_parity());
    expect_whole();
  }

  void erase(const Key& key) {
    pb::Write request;
    request.add_changes()->set_kind(pb::Change::ERASE);
    *request.mutable_changes(0)->mutable_key() = to_message(key);
    must(first_.run(first_.client.write(FileId::kBlocks, key.hash, request, Parts(1))));
  }

  void set_bucket_size(uint64_t blocks) {
    pb::Settings changes;
    changes.set_bucket_size(blocks * kBlockSize);
    must(cluster_.tune(changes));
  }

  // Lane 4 is that of the parity.
  std::set<uint32_t> lane(int number) {
    must(first_.run(first_.connect()));
    std::set<uint32_t> nodes;
    for (const auto& [group, view] : first_.client.locator().map().views()) {
      if (group.file == FileId::kBlocks) nodes.insert(view.seats(number).node());
    }
    return nodes;
  }
  uint32_t node_in(int number) { return *lane(number).begin(); }

  std::map<std::string, uint64_t> ranks() {
    pb::Read request;
    request.set_length(0);
    request.set_with_versions(true);
    std::map<std::string, uint64_t> found;
    must(first_.run(first_.client.scan(FileId::kBlocks, request, [&](Found& page) {
      for (const Record& record : page.records) found[record.key.name] = record.version.rank();
      return true;
    })));
    return found;
  }

  std::string content_;
  InodeId file_{};
};

TEST_F(Grouping, ASplitSendsNoParityMessageAndRecordsKeepTheirGroups) {
  fill(100);
  const auto before = ranks();
  uint64_t imported = 0;
  uint64_t parity_messages = 0;
  uint64_t bytes_to_witnesses = 0;
  world_.on_frame = [&](const std::string&, const std::string&, const Parts& frame) {
    pb::Request request;
    if (!parse(frame.front().text(), request) || request.node() == 0) return;
    const pb::Access& access = request.access();
    const uint64_t payload = total_size(frame) - frame.front().size();
    // The parity file's own splits go by imports, and have no key.
    if (access.file() == raw(FileId::kParity) && access.has_hash()) ++parity_messages;
    if (access.file() == raw(FileId::kBlocks) && access.has_import()) imported += payload;
    if (request.member().has_append() && request.member().group().file() == raw(FileId::kBlocks))
      bytes_to_witnesses += payload;
  };
  set_bucket_size(8);
  must(cluster_.await_health(true));
  EXPECT_GE(must(cluster_.status()).files(0).data_buckets(), 16);
  EXPECT_GE(imported, content_.size() / 2);
  EXPECT_EQ(parity_messages, 0);
  EXPECT_EQ(bytes_to_witnesses, 0);

  overwrite();
  expect_sound();
  world_.on_frame = nullptr;
  EXPECT_GE(parity_messages, 100) << "a write must show in the same count";
  EXPECT_GE(bytes_to_witnesses, content_.size() / 2);
  EXPECT_EQ(ranks(), before);
  EXPECT_GT(must(cluster_.status()).files(0).parity_buckets(), 1);
}

TEST_F(Grouping, ARottenRecordOutlivesTheEncodingOfAParityThatHasMissedANewMember) {
  fill(1);
  for (int column = 0; column < 4; ++column)
    cluster_.disk(node_in(column)).spoil(content_.substr(0, kPageSize));
  const uint32_t parity =
      first_.client.locator().map().view({FileId::kParity, 0, 1})->seats(0).node();
  cluster_.kill(parity);
  idle(5s);
  store(first_, kRootInode, "more", noise(size_t{4} * kBlockSize));
  idle(2s);
  cluster_.start(parity);
  must(cluster_.await_health(true));
  EXPECT_TRUE(was_reached("damaged member kept in its parity"));
  EXPECT_EQ(must(cluster_.scrub()).lost(), 0);
  expect_sound();
}

// The paper's file starts with three buckets, and a volume with four. So its bucket 3, which splits
// off bucket 0, is bucket 4 here.
TEST_F(Grouping, GivesThePapersExampleItsGroupKeys) {
  const std::vector<Row> rows = vectors("lhg_example");
  const auto insert = [&](const std::string& name, uint32_t bucket) {
    const Key key{bucket == 3 ? 4 : bucket, name};
    pb::Write request;
    *request.add_changes()->mutable_key() = to_message(key);
    must(first_.run(first_.client.write(FileId::kBlocks, key.hash, request,
                                        {Bytes::copy_of(noise(kBlockSize))})));
  };
  constexpr size_t kBeforeTheSplit = 6;
  for (size_t index = 0; index < rows.size(); ++index) {
    // Records that the paper counts and does not name.
    if (index == 3) {
      for (const uint32_t bucket : {0, 1, 2}) insert("unnamed " + std::to_string(bucket), bucket);
      insert("unnamed", 1);
    }
    if (index == kBeforeTheSplit) {
      set_bucket_size(2);
      idle(10s);
      set_bucket_size(32);
      ASSERT_EQ(must(cluster_.status()).files(0).data_buckets(), 8);
    }
    insert(rows[index][0], number(rows[index][2]));
  }
  const auto found = ranks();
  for (const Row& row : rows) {
    const Rank rank{found.at(row[0])};
    EXPECT_EQ(origin_of(rank), number(row[3])) << "key " << row[0];
    if (row[4] == "-") continue;
    EXPECT_EQ(index_of(with_origin(rank, 0)) + 1, number(row[4])) << "key " << row[0];
  }
}

TEST_F(Grouping, RanksAreGivenOutAgainWhereverTheirRecordsWereDeleted) {
  fill(120);
  set_bucket_size(16);
  must(cluster_.await_health(true));
  set_bucket_size(1000);
  must(first_.run(first_.vfs.attributes().set(file_, {.size = 0})));
  idle(5s);
  EXPECT_EQ(must(cluster_.status()).files(0).parity_bytes(), 0);
  overwrite();
  expect_sound();
  const pb::FileStatus blocks = must(cluster_.status()).files(0);
  ASSERT_GT(blocks.data_buckets(), 4);
  for (const auto& [name, rank] : ranks()) EXPECT_LE(raw(with_origin(Rank{rank}, 0)) % 1024, 16);
  EXPECT_LT(blocks.parity_bytes(), 0.3 * blocks.data_bytes());
}

TEST_F(Grouping, DeletionsLeaveNoHalfEmptyGroups) {
  for (int i = 0; i < 96; ++i) store(first_, kRootInode, std::to_string(i), noise(kBlockSize));
  for (int i = 0; i < 96; ++i) {
    if (i % 3 != 0)
      must(first_.run(first_.vfs.names().remove(kRootInode, std::to_string(i), false)));
  }
  idle(10s);
  must(cluster_.check_parity());
  const pb::FileStatus blocks = must(cluster_.status()).files(0);
  EXPECT_LT(blocks.parity_bytes(), 0.45 * blocks.data_bytes());
}

TEST_F(Grouping, ARecordThatCompactionMovesDuringASplitArrivesWithItsNewRank) {
  set_bucket_size(1000);
  must(first_.run(put_numbers(first_.client, 0, 1600, 8, kBlockSize)));
  pb::Settings changes;
  changes.set_background_rate(16 * kKiB);
  changes.set_bucket_size(uint64_t{200} * kBlockSize);
  must(cluster_.tune(changes));
  for (uint64_t number = 0; number < 200; ++number) erase(numbered_key(number));
  must(cluster_.await_health(true));
  must(cluster_.check_parity());
}

TEST_F(Grouping, TheSixthNodeIsASpareForAnyLane) {
  set_bucket_size(8);
  fill(100);
  for (const int number : {1, 4, 0}) {
    const uint32_t lost = node_in(number);
    cluster_.wipe(lost);
    overwrite();
    EXPECT_EQ(must(cluster_.status()).tolerates(), 0);
    idle(80s);
    EXPECT_EQ(must(cluster_.status()).tolerates(), 1);
    EXPECT_THAT(lane(number), testing::Not(Contains(lost)));
    cluster_.start(lost);
    expect_sound();
  }
}

TEST_F(Grouping, ALaneThatLosesItsLastDomainGetsOneOfAnother) {
  for (int added = 0; added < 4; ++added) cluster_.add_machine();
  set_bucket_size(8);
  fill(200);
  const std::set<uint32_t> nodes = lane(2);
  ASSERT_EQ(nodes.size(), 2);
  for (const uint32_t node : nodes) {
    cluster_.wipe(node);
    idle(90s);
    EXPECT_EQ(must(cluster_.status()).tolerates(), 1);
  }
  cluster_.kill(node_in(0));
  expect_whole();
}

TEST_F(Grouping, WritersOutlastTheirLogsWithoutTheParityFileWhichThenCatchesUp) {
  fill(100);
  const uint32_t parity = node_in(4);
  cluster_.kill(parity);
  // Several times what the logs can hold.
  for (int round = 0; round < 60; ++round) overwrite();
  EXPECT_EQ(must(cluster_.status()).health(), pb::VolumeStatus::DEGRADED);
  cluster_.start(parity);
  expect_sound();
  cluster_.wipe(node_in(3));
  expect_whole();
}

TEST_F(Grouping, AParityBucketThatReturnsWithAStepThatWasGivenUpStartsEmpty) {
  fill(100);
  const uint32_t parity = node_in(4);
  // Only the parity's node hears of the next splits.
  set_bucket_size(8);
  for (uint32_t node = 1; node < cluster_.machines(); ++node) {
    if (node != parity) world_.cut(Cluster::host(0), Cluster::host(node));
  }
  idle(300ms);
  cluster_.kill(parity);
  cluster_.wipe(0);
  world_.heal();
  cluster_.start(0);
  ASSERT_TRUE(world_.run_until([] { return was_reached("parity bucket made anew"); }, 1min));
  // Its views replace the empty ones, which the spare is slow to take.
  for (uint32_t node = 1; node < cluster_.machines(); ++node) cluster_.pause(node, 500ms);
  cluster_.start(parity);
  expect_sound();
  EXPECT_TRUE(was_reached("parity bucket astray"));
  cluster_.wipe(node_in(3));
  expect_whole();
}

TEST_F(Grouping, NoWitnessStandsInWhileTheParityIsBehind) {
  fill(100);
  const uint32_t parity = node_in(4);
  const uint32_t primary = node_in(0);
  cluster_.kill(parity);
  overwrite();
  idle(3s);
  cluster_.kill(primary);
  cluster_.start(parity);
  const uint64_t decoded = path_counts()["record recovered from its group"];
  EXPECT_TRUE(read(second_, *open(second_, file_)).is(Code::kUnavailable));
  EXPECT_EQ(path_counts()["record recovered from its group"], decoded);
  EXPECT_EQ(must(cluster_.status()).health(), pb::VolumeStatus::UNAVAILABLE);
  cluster_.start(primary);
  expect_sound();
}

TEST_F(Grouping, ScrubEncodesRottenParityAfresh) {
  fill(40);
  while (cluster_.check_parity()) cluster_.disk(node_in(4)).flip_bit();
  const pb::Scrubbed scrubbed = must(cluster_.scrub());
  EXPECT_EQ(scrubbed.repaired(), 1);
  EXPECT_EQ(scrubbed.lost(), 0);
  expect_sound();
}

TEST_F(Grouping, ParityIsNeverEncodedFromADeletionThatAPowerCutCanUndo) {
  for (int round = 0; round < 8; ++round) {
    must(first_.run(put_numbers(first_.client, 0, 8, 8, kBlockSize)));
    must(cluster_.await_health(true));
    const Key key = numbered_key(round);
    const Rank rank{ranks().at(key.name)};
    erase(key);
    ParityFile file(first_.client);
    must(first_.run(file.encode(rank, {})));
    for (uint32_t node = 1; node <= 6; ++node) cluster_.cut_power(node);
    cluster_.start_all();
    must(cluster_.await_health(true));
    must(cluster_.check_parity());
  }
}

TEST_F(Grouping, AFullParityNodeRefusesWritersOfAllGroups) {
  for (int added = 0; added < 4; ++added) cluster_.add_machine();
  set_bucket_size(8);
  fill(200);
  ASSERT_EQ(lane(4).size(), 2);
  cluster_.disk(node_in(4)).room = SimulatedDisk::Room::kOnlyReserve;
  idle(1s);
  for (uint64_t number = 0; number < 32; ++number)
    EXPECT_TRUE(first_.run(put_numbered(first_.client, number, 10)).is(Code::kNoSpace));
}

TEST_F(Grouping, AFullNodeThatOnlyAwaitsASplitOfTheParityFileRefusesNoWriter) {
  fill(40);
  const uint32_t node = node_in(4);
  const GroupId next{FileId::kParity, first_.client.locator().map().file(FileId::kParity).buckets(),
                     1};
  set_bucket_size(4);
  // The coordinator has chosen the node by the room on its old disk.
  ASSERT_TRUE(world_.run_until([&] { return cluster_.shard(node, next) != nullptr; }, 5s));
  cluster_.wipe(node);
  cluster_.disk(node).room = SimulatedDisk::Room::kOnlyReserve;
  cluster_.start(node);
  idle(3s);
  overwrite();
}

TEST_F(Grouping, ParityIsRelayedPastACutLink) {
  for (int added = 0; added < 4; ++added) cluster_.add_machine();
  set_bucket_size(8);
  fill(200);
  const ClusterMap& map = first_.client.locator().map();
  const std::set<uint32_t> parity = lane(4);
  const pb::View& view = *map.view({FileId::kBlocks, 0, 4});
  const uint32_t other = *parity.begin() + *parity.rbegin() - view.seats(4).node();
  world_.cut(Cluster::host(view.seats(0).node()), Cluster::host(other));
  // Several times what the log of bucket 0 can hold.
  for (uint64_t round = 0; round < 1500; ++round) {
    pb::Write request;
    *request.add_changes()->mutable_key() = to_message(Key{0, std::to_string(round % 8)});
    must(first_.run(
        first_.client.write(FileId::kBlocks, 0, request, {Bytes::copy_of(noise(kBlockSize))})));
  }
  world_.heal();
  expect_sound();
}

class GroupingLoss : public Grouping, public testing::WithParamInterface<int> {};

TEST_P(GroupingLoss, AfterTwoLanesAreGivenUpTheRestIsProtectedAgain) {
  for (int added = 0; added < 4; ++added) cluster_.add_machine();
  fill(100);
  set_bucket_size(8);
  must(cluster_.await_health(true));
  // For a map that knows of the moves.
  const uint32_t other = node_in(GetParam());
  // That of bucket 0, whose ranks are also with the other node of its lane.
  const uint32_t origin =
      first_.client.locator().map().server_of(FileId::kBlocks, BucketId{0})->id();
  cluster_.wipe(other);
  cluster_.wipe(origin);
  cluster_.start_all();
  idle(1min);
  EXPECT_EQ(must(cluster_.status()).health(), pb::VolumeStatus::UNAVAILABLE);
  User tool(world_, "tool");
  must(tool.run(tool.connect()));
  EXPECT_THAT(must(tool.run(fsck(tool.client, {.accept_loss = true}))).faults, testing::IsEmpty());
  must(tool.run(tool.mount()));
  store(tool, kRootInode, "new", noise(size_t{40} * kBlockSize));
  must(cluster_.await_health(true));
  must(cluster_.check_parity());
  // Without its witness too, the bucket has forgotten which ranks it gave out.
  EXPECT_TRUE(GetParam() != 4 || was_reached("rank found away"));
}

INSTANTIATE_TEST_SUITE_P(OtherLane, GroupingLoss, testing::Values(1, 4));

}  // namespace
}  // namespace lhrs::sim

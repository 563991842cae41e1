#include <gmock/gmock.h>

#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

// One group of many records, to which a node returns.
class Returning : public Scenario {
 protected:
  static constexpr uint64_t kBlocks = 2000;

  Returning()
      : Scenario(in_one_group()),
        content_(noise(kBlocks * kBlockSize)),
        file_(store(first_, kRootInode, "f", content_)) {
    must(cluster_.await_health(true));
  }

  uint32_t node_at(int position) {
    return first_.client.locator().map().view({FileId::kBlocks, 0, 4})->seats(position).node();
  }
  void overwrite(uint64_t blocks) {
    const auto handle = open(first_, file_);
    for (uint64_t block = 0; block < blocks; ++block) {
      must(first_.run(write_and_sync(*handle, block * kBlockSize, "new")));
      content_.replace(block * kBlockSize, 3, "new");
    }
  }
  // How many stamps the leaders send to the node until it is complete.
  uint64_t bring_back(uint32_t node) {
    uint64_t stamps = 0;
    world_.on_frame = [&](const std::string& /*from*/, const std::string& to, const Parts& frame) {
      pb::Reply reply;
      if (to == Cluster::host(node) && !frame.empty() && parse(frame.front().text(), reply))
        stamps += reply.stamps().stamps_size();
    };
    world_.heal();
    cluster_.start(node);
    must(cluster_.await_health(true));
    world_.on_frame = nullptr;
    must(cluster_.check_parity());
    EXPECT_EQ(must(read(second_, *open(second_, file_))), content_);
    return stamps;
  }

  std::string content_;
  InodeId file_;
};

TEST_F(Returning, ANodeComparesOnlyWhatHasChanged) {
  for (const int position : {0, 5}) {
    const uint32_t node = node_at(position);
    cluster_.cut_power(node);
    overwrite(20);
    const uint64_t stamps = bring_back(node);
    EXPECT_GE(stamps, 5);
    EXPECT_LE(stamps, 40);
  }
}

TEST_F(Returning, AfterMoreChangesThanTheLeaderRemembersItComparesAll) {
  const uint32_t node = node_at(0);
  cluster_.kill(node);
  overwrite(uint64_t{4} * (world_.limits.changes_remembered + 1));
  EXPECT_GE(bring_back(node), kBlocks / 4);
}

TEST_F(Returning, ALeaderThatHasRestartedRemembersNoChanges) {
  const uint32_t node = node_at(5);
  cluster_.kill(node);
  overwrite(20);
  for (int position = 0; position < 5; ++position) cluster_.kill(node_at(position));
  for (int position = 0; position < 5; ++position) cluster_.start(node_at(position));
  EXPECT_GE(bring_back(node), kBlocks);
}

TEST_F(Returning, ANodeGivesUpAChangeThatOnlyItHas) {
  const uint32_t node = node_at(0);
  {
    User doomed(world_, "doomed");
    must(doomed.run(doomed.connect()));
    pb::Write request;
    request.add_changes()->mutable_key()->set_name("only here");
    const auto put = [&] {
      return doomed.client.write(FileId::kBlocks, 0, request, {Bytes::copy_of(noise(9))});
    };
    must(doomed.run(put()));
    idle(1s);
    must(doomed.run(doomed.client.sync_hash(FileId::kBlocks, 0)));
    for (const int position : {4, 5})
      world_.cut(Cluster::host(node), Cluster::host(node_at(position)));
    request.mutable_changes(0)->mutable_key()->set_name("never committed");
    ASSERT_FALSE(doomed.run(put(), 50ms));
  }
  ASSERT_TRUE(cluster_.shard(node, {FileId::kBlocks, 0, 4})->find(0, "never committed"));
  cluster_.kill(node);
  overwrite(4);
  EXPECT_LE(bring_back(node), 40);
  EXPECT_FALSE(cluster_.shard(node, {FileId::kBlocks, 0, 4})->find(0, "never committed"));
}

}  // namespace
}  // namespace lhrs::sim

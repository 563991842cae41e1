#include <gtest/gtest.h>

#include <cmath>

#include "common/coding/checksum.h"
#include "tests/sim/cluster.h"
#include "tests/sim/scaling.h"

namespace lhrs::sim {
namespace {

using Model = std::map<std::string, std::string>;

Task<Result<Model>> scan_all(Client& client) {
  Model seen;
  CO_TRY(co_await client.scan(FileId::kBlocks, {}, [&](Found& found) {
    for (const Record& record : found.records) seen[record.key.name] += record.bytes.text();
    return true;
  }));
  co_return seen;
}

Task<Status> change_at_random(World& world, Client& client, Model& model) {
  const uint64_t number = world.below(600);
  const Key key{hash_number(number), std::to_string(number)};
  pb::Read search;
  search.add_names(key.name);
  CO_LET(const Found found, co_await client.read(FileId::kBlocks, key.hash, search));
  if (found.hops > 2) co_return invalid("three hops");
  if (found.records.empty() ? model.contains(key.name)
                            : found.records[0].bytes.text() != model.at(key.name)) {
    co_return invalid("a search disagrees with the map");
  }
  pb::Write request;
  pb::Change& change = *request.add_changes();
  *change.mutable_key() = to_message(key);
  const std::string bytes(world.one_in(5) ? 0 : 1 + world.below(kBlockSize),
                          static_cast<char>(world.random()));
  change.set_kind(bytes.empty() ? pb::Change::ERASE : pb::Change::UPDATE);
  change.set_offset(world.below(kPageSize));
  std::string& value = model[key.name];
  value.resize(std::max(value.size(), change.offset() + bytes.size()));
  value.replace(change.offset(), bytes.size(), bytes);
  if (bytes.empty()) model.erase(key.name);
  CO_TRY(co_await client.write(FileId::kBlocks, key.hash, request, {Bytes::copy_of(bytes)}));
  co_await client.runtime().sleep(2ms);
  co_return Ok{};
}

class Growth : public testing::TestWithParam<uint64_t> {};

TEST_P(Growth, AFileMatchesAPlainMapWhileItSplitsAndGainsParity) {
  World world(GetParam());
  pb::Settings settings = tiny_settings(4, 1);
  settings.set_bucket_size(uint64_t{6} * kBlockSize);
  Cluster cluster(world, settings, 8);
  User user(world, "user");
  ASSERT_TRUE(user.run(user.connect()));
  EXPECT_EQ(cluster.status()->tolerates(), 1);
  Model model;
  for (int step = 1; step <= 2500; ++step) {
    const Status changed = user.run(change_at_random(world, user.client, model));
    ASSERT_TRUE(changed) << changed.error().message;
    if (step % 250 == 0) ASSERT_EQ(*user.run(scan_all(user.client)), model);
  }
  ASSERT_TRUE(cluster.await_health(true));
  ASSERT_TRUE(cluster.check_parity());
  const pb::VolumeStatus status = *cluster.status();
  EXPECT_GT(status.files(0).data_buckets(), 32);
  EXPECT_EQ(status.tolerates(), 2);
  const auto [least, most] = std::ranges::minmax(
      status.nodes(), {},
      [](const pb::NodeStatus& node) { return node.data_buckets() + node.parity_buckets(); });
  EXPECT_LE(most.data_buckets() + most.parity_buckets(),
            least.data_buckets() + least.parity_buckets() + 3);
  for (const pb::NodeStatus& node : status.nodes()) EXPECT_GT(node.parity_buckets(), 0);

  cluster.kill(1 + world.below(4));
  cluster.kill(5 + world.below(4));
  EXPECT_EQ(*user.run(scan_all(user.client)), model);
}

TEST(Scaling, CostsFollowTheParityAndNotTheSize) {
  GrowingVolume volume;
  for (const auto& [nodes, buckets, parity] : {std::tuple(8, 40, 2), {16, 160, 2}, {52, 520, 3}}) {
    const auto figures = volume.grow(nodes, buckets);
    ASSERT_TRUE(figures) << figures.error().message;
    EXPECT_NEAR(figures->buckets, buckets, buckets / 10.0);
    EXPECT_EQ(figures->least_parity, parity);
    EXPECT_NEAR(figures->busy.search, 2, 0.2);
    EXPECT_NEAR(figures->busy.update, 2 + 2 * parity, 0.6);
    EXPECT_LE(figures->most_forwards, 2);
    EXPECT_LE(figures->adjustments, 2 * std::log2(buckets));
  }
}

INSTANTIATE_TEST_SUITE_P(Seeds, Growth, testing::Range<uint64_t>(1, 7));

}  // namespace
}  // namespace lhrs::sim

#include "tests/sim/samples.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

// A program that knows only format 1.
struct OldProgram {
  explicit OldProgram(World& world) : user(world, "old") {}

  Result<Response> call(const std::string& address, const pb::Request& request) {
    return user.run(caller.call(address, request));
  }
  Result<Response> ask_for_map(uint32_t machine) {
    pb::Request request;
    request.set_map_since(0);
    return call(Cluster::host(machine) + ":1", request);
  }
  Result<Response> join() {
    pb::Request request;
    request.mutable_join()->mutable_node()->set_address("old:1");
    return call("m0:1", request);
  }

  User user;
  Caller caller{user.process, Keyring({"secret"}), {1, 1}};
};

class Upgrade : public testing::Test {
 protected:
  static Result<pb::Upgraded> upgrade(Cluster& cluster) {
    pb::Request request;
    request.mutable_upgrade();
    User& tool = cluster.operator_user();
    LET(const pb::Reply reply, tool.run(tool.ask(request)));
    return reply.upgraded();
  }
  static void expect_refusal(const Result<Response>& response) {
    ASSERT_TRUE(response.is(Code::kDenied));
    EXPECT_THAT(response.error().message, testing::HasSubstr("install a newer lhrsfs"));
  }

  World world_{3};
  Cluster cluster_{world_, tiny_settings(4, 1), 5, 1};
};

TEST_F(Upgrade, WaitsForOldClientsAndThenRefusesThem) {
  {
    OldProgram mount(world_);
    must(mount.ask_for_map(2));
    const pb::Upgraded refused = must(upgrade(cluster_));
    EXPECT_THAT(refused.old_clients(), testing::ElementsAre("old"));
    EXPECT_EQ(must(cluster_.status()).format(), 1);
    must(mount.ask_for_map(0));
  }
  const pb::Upgraded done = must(upgrade(cluster_));
  EXPECT_EQ(std::pair(done.former_format(), done.format()), std::pair(1U, kFormat));
  EXPECT_EQ(must(upgrade(cluster_)).former_format(), kFormat);
  OldProgram mount(world_);
  for (uint32_t machine = 0; machine <= 5; ++machine) expect_refusal(mount.ask_for_map(machine));
}

TEST_F(Upgrade, AnOldNodeIsRefusedOnceAllNodesKnowTheNewFormat) {
  OldProgram node(world_);
  expect_refusal(node.join());
  must(node.ask_for_map(0));
}

TEST_F(Upgrade, AnOldCoordinatorIsToldToStepDown) {
  must(upgrade(cluster_));
  OldProgram coordinator(world_);
  pb::Request request;
  request.mutable_poll()->set_term(UINT32_MAX);
  EXPECT_TRUE(coordinator.call("m1:1", request).is(Code::kRevoked));
  must(cluster_.await_health(false));
}

TEST_F(Upgrade, ACrashAtAnyMomentLosesNothingAndLetsNoOldClientSeeTheNewFormat) {
  std::set<uint32_t> formats;
  for (int round = 0; round < 40; ++round) {
    World world(round);
    Cluster cluster(world, tiny_settings(4, 1), 5, 1);
    Samples samples(cluster);
    must(samples.put(0, 4));
    {
      User tool(world, "tool");
      tool.spawn([](User& self) -> Task<> {
        pb::Request request;
        request.mutable_upgrade();
        std::ignore = co_await self.ask(request);
      }(tool));
      cluster.idle(round * 2ms);
    }
    for (uint32_t machine = 0; machine <= 5; ++machine) cluster.cut_power(machine);
    if (round % 2 == 1) cluster.wipe(0);
    must(cluster.await_health(false));
    const uint32_t format = must(cluster.status()).format();
    formats.insert(format);
    for (uint32_t machine = 0; machine <= 5; ++machine)
      EXPECT_EQ(static_cast<bool>(OldProgram(world).ask_for_map(machine)), format == 1);
    EXPECT_EQ(must(upgrade(cluster)).format(), kFormat);
    must(samples.check());
  }
  EXPECT_EQ(formats.size(), 2);
}

}  // namespace
}  // namespace lhrs::sim

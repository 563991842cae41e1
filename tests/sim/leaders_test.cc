#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

// The first client writes one record, and the second reads it at its leader.
class Leaders : public Scenario {
 protected:
  static constexpr GroupId kGroup{FileId::kBlocks, 0, 4};

  Leaders() {
    second_.client.hedger().mode = Hedging::kOff;
    must(first_.run(put("old")));
  }

  Task<Status> put(std::string value) {
    pb::Write request;
    *request.add_changes()->mutable_key() = to_message(Key{0, "key"});
    CO_TRY(co_await first_.client.write(FileId::kBlocks, 0, request, {Bytes::copy_of(value)}));
    co_return Ok{};
  }
  Task<Result<std::string>> get() {
    pb::Read request;
    request.add_names("key");
    request.set_length(kBlockSize);
    CO_LET(const Found found, co_await second_.client.read(FileId::kBlocks, 0, request));
    co_return std::string(found.records.at(0).bytes.text());
  }
  pb::Seat seat(int position) {
    must(first_.run(first_.connect()));
    return first_.client.locator().map().view(kGroup)->seats(position);
  }
};

TEST_F(Leaders, ThatOnlyTheCoordinatorCannotReachServeNothingStale) {
  world_.cut(Cluster::host(0), Cluster::host(seat(0).node()));
  // These reads renew the lease until the followers are sealed.
  for (int reads = 0; seat(0).role() != pb::ABSENT; ++reads, idle(20ms)) {
    ASSERT_LT(reads, 1000);
    ASSERT_EQ(must(second_.run(get())), "old");
  }
  must(first_.run(put("new")));
  EXPECT_EQ(must(second_.run(get())), "new");
}

TEST_F(Leaders, ShowNoWriteThatAFailoverCanUndo) {
  ASSERT_EQ(must(second_.run(get())), "old");
  const uint32_t leader = seat(0).node();
  for (const int parity : {4, 5})
    world_.cut(Cluster::host(leader), Cluster::host(seat(parity).node()));
  first_.spawn([](Task<Status> write) -> Task<> { std::ignore = co_await write; }(put("new")));
  idle(10ms);
  first_.tasks.cancel();
  world_.at(world_.now() + 100ms, [&] { cluster_.wipe(leader); });
  EXPECT_EQ(must(second_.run(get())), "old");
}

}  // namespace
}  // namespace lhrs::sim

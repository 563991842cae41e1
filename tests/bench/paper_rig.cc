#include "tests/bench/paper_rig.h"

#include <fmt/format.h>

#include "common/runtime/real/real_runtime.h"
#include "server/coordinator/coordinator.h"
#include "tests/sim/traffic_meter.h"
#include "tests/system/local_volume.h"

namespace lhrs::bench {
namespace {

constexpr const char* kRigSecret = "the secret of a benchmark";

void insist(const Status& status) {
  if (!status) throw std::runtime_error(status.error().message);
}

// `lhrsd coordinator` makes no volume without parity, so the rig runs its own.
class StateInMemory final : public StateStore {
 public:
  explicit StateInMemory(const pb::Settings& settings)
      : first_(state_of_a_new_volume(settings, 1)) {
    first_.mutable_volume()->set_scrubbed_at(INT64_MAX);
  }
  Task<Result<pb::MapUpdate>> lead() override { co_return first_; }
  Task<Status> save(pb::MapUpdate /*update*/) override { co_return Ok{}; }
  bool leading() const override { return true; }

 private:
  pb::MapUpdate first_;
};

CoordinatorOptions on_any_port() {
  CoordinatorOptions options{{}, Keyring({kRigSecret})};
  options.info.set_address("127.0.0.1:0");
  return options;
}

class RealRig final : public Rig {
 public:
  explicit RealRig(const pb::Settings& settings) : state_(settings) {
    insist(coordinator_.listen());
    leading_.spawn(
        [](Coordinator& coordinator) -> Task<> { co_await coordinator.lead(); }(coordinator_));
    insist(replace_file(folder_.root() / "secret", kRigSecret));
    for (uint32_t node = 1; node <= settings.group_size() + settings.parity(); ++node) start(node);
    client_ = std::make_unique<Client>(runtime_, std::vector{coordinator_.address()},
                                       Keyring({kRigSecret}));
  }

  Client& client() override { return *client_; }
  void run(Task<Status> task) override { insist(runtime_.run(std::move(task))); }
  void lose(uint32_t node) override {
    folder_.kill_node(static_cast<int>(node));
    system::must(fmt::format("rm -r $DIR/node-{}", node));
  }
  void start(uint32_t node) override {
    folder_.start("nodes", fmt::format("lhrsd node --dir $DIR/node-{0} --id {0} --domain {0} "
                                       "--secret-file $ROOT/secret --coordinator {1}",
                                       node, coordinator_.address()));
  }
  double spent() override {
    return std::chrono::duration<double>(runtime_.now().time_since_epoch()).count();
  }

 private:
  system::LocalVolume folder_;
  RealRuntime runtime_;
  StateInMemory state_;
  Coordinator coordinator_{runtime_, state_, on_any_port()};
  std::unique_ptr<Client> client_;
  Scope leading_;
};

class SimulatedRig final : public Rig {
 public:
  explicit SimulatedRig(const pb::Settings& settings)
      : cluster_(world_, settings, settings.group_size() + settings.parity()) {}

  Client& client() override { return user_.client; }
  void run(Task<Status> task) override { insist(user_.run(std::move(task))); }
  void lose(uint32_t node) override { cluster_.wipe(node); }
  void start(uint32_t node) override { cluster_.start(node); }
  double spent() override { return static_cast<double>(meter_.messages); }

 private:
  World world_{1};
  sim::Cluster cluster_;
  sim::User user_{world_, "user"};
  sim::TrafficMeter meter_{world_};
};

}  // namespace

std::unique_ptr<Rig> make_real_rig(const pb::Settings& settings) {
  return std::make_unique<RealRig>(settings);
}

std::unique_ptr<Rig> make_simulated_rig(const pb::Settings& settings) {
  return std::make_unique<SimulatedRig>(settings);
}

}  // namespace lhrs::bench

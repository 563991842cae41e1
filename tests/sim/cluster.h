#pragma once

#include "common/runtime/simulated/simulated_disk.h"
#include "fs/vfs/vfs.h"
#include "server/coordinator/coordinator.h"
#include "server/node/node.h"
#include "tests/sim/trace_clock.h"

namespace lhrs::sim {

inline constexpr uint32_t kPageSize = 64;
inline constexpr uint32_t kBlockSize = 4 * kPageSize;

inline constexpr const char* kSecret = "secret";

// Tiny pages and buckets, so that a little work reaches every limit.
pb::Settings tiny_settings(uint32_t group_size, uint32_t parity);

// A client's process. Destroying it is a crash.
struct User {
  User(World& world, std::string host, std::string secret = kSecret);

  void spawn(Task<> task) {
    process.enter([&] { tasks.spawn(std::move(task)); });
  }
  // Runs the world until the task ends.
  template <class T>
  Result<T> run(Task<Result<T>> task, Duration limit = 10min) {
    const auto result = std::make_shared<std::optional<Result<T>>>();
    spawn([](Task<Result<T>> inner, auto out) -> Task<> { out->emplace(co_await inner); }(
                                                  std::move(task), result));
    process.world().run_until([&] { return result->has_value(); }, limit);
    auto& ended = *result;
    return ended ? std::move(*ended) : invalid("the call never returns");
  }
  Task<Status> connect() { return client.locator().connect(kNever); }
  Task<Status> mount();
  Task<Result<pb::Reply>> ask(pb::Request request) {
    return client.locator().ask_coordinator(std::move(request), process.now() + 20s);
  }

  SimulatedProcess process;
  Client client;
  Vfs vfs;
  Scope tasks;
};

// The real coordinator and nodes, on simulated machines.
class Cluster {
 public:
  // `format` is the one that the volume starts with.
  Cluster(World& world, const pb::Settings& settings, uint32_t nodes, uint32_t format = kFormat);

  World& world() const { return world_; }
  const pb::Settings& settings() const { return settings_; }
  // Machine 0 is the coordinator's; the others have the node of their number.
  uint32_t machines() const { return machines_.size(); }
  static std::string host(uint32_t machine) { return "m" + std::to_string(machine); }
  SimulatedDisk& disk(uint32_t machine) { return machines_.at(machine)->disk; }
  const Meters& meters(uint32_t machine) const { return machines_.at(machine)->process->meters(); }
  bool running(uint32_t machine) const { return machines_.at(machine)->process != nullptr; }

  // Does nothing if it runs.
  void start(uint32_t machine);
  void start_all();
  // With an empty disk. Returns its number.
  uint32_t add_machine();
  // A node that has been drained stays gone.
  bool gone(uint32_t machine) const { return machines_.at(machine)->gone; }
  Status tune(const pb::Settings& changes);
  Status drain(uint32_t machine);
  void kill(uint32_t machine);
  // As by SIGTERM. It runs on for a moment.
  void terminate(uint32_t machine);
  void cut_power(uint32_t machine);
  void wipe(uint32_t machine);
  void pause(uint32_t machine, Duration duration);
  // A second coordinator without state, while the first is frozen and does not know.
  void replace_frozen_coordinator(Duration pause);
  // Stops the first, if it has thawed before the second took over, which could else be at any time.
  void finish_replacing_coordinator();

  void idle(Duration duration) {
    world_.run_until([] { return false; }, duration);
  }

  Result<pb::VolumeStatus> status();
  Result<pb::Scrubbed> scrub();
  // Waits until all groups are complete and serve, and if `idle` until no work is left.
  Status await_health(bool idle);
  // Waits until no work is left that can be done without the nodes that are down.
  Status await_idle();
  // Encodes the data buckets afresh, and compares every parity bucket. Nothing may be in flight.
  // It also counts the records of each slot.
  Status check_parity();
  // Null if the node, which must run, has no member of the group.
  const Shard* shard(uint32_t node, GroupId group) const;
  const Coordinator& coordinator() const { return *machines_[0]->coordinator; }
  User& operator_user() { return *operator_; }

  // As if --create had been left in the coordinator's settings.
  bool always_creates = false;
  // Times at which no more nodes lost power than the volume tolerates, and after which it reported
  // no dropped writes. A workload that was told of a black-out then must have lost nothing.
  std::set<Time> harmless_cuts;

 private:
  struct Machine {
    explicit Machine(World& world) : disk(world) {}
    SimulatedDisk disk;
    std::unique_ptr<SimulatedProcess> process;
    std::unique_ptr<StateStore> store;
    std::unique_ptr<Coordinator> coordinator;
    std::unique_ptr<Node> node;
    bool gone = false;
    Scope tasks;
  };

  void start_coordinator(Machine& machine, const std::string& name);
  static void stop(Machine& machine);

  World& world_;
  TraceClock trace_clock_{world_};
  pb::Settings settings_;
  bool created_ = false;
  std::string coordinator_host_ = host(0);
  std::vector<std::unique_ptr<Machine>> machines_;
  std::unique_ptr<Machine> deposed_;
  std::unique_ptr<User> operator_;
};

}  // namespace lhrs::sim

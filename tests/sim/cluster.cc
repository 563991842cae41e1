#include "tests/sim/cluster.h"

#include <fmt/format.h>

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"
#include "tests/sim/parity_check.h"
#include "tests/sim/slot_check.h"

namespace lhrs::sim {
namespace {

Keyring sim_keyring() { return Keyring({kSecret}); }

std::vector<std::string> coordinators() { return {"m0:1", "spare:1"}; }

// Up to a twentieth, which is what the leases allow for.
double drift(World& world) { return (static_cast<double>(world.below(101)) - 50) / 1000; }

uint32_t buckets_in(const pb::VolumeStatus& status) {
  uint32_t buckets = 0;
  for (const auto& file : status.files()) buckets += file.data_buckets();
  return buckets;
}

}  // namespace

pb::Settings tiny_settings(uint32_t group_size, uint32_t parity) {
  pb::Settings settings = default_settings();
  settings.set_group_size(group_size);
  settings.set_parity(parity);
  settings.set_page_size(kPageSize);
  settings.set_block_size(kBlockSize);
  settings.set_bucket_size(uint64_t{4} * kBlockSize);
  return settings;
}

User::User(World& world, std::string host, std::string secret)
    : process(world, std::move(host), drift(world)),
      client(process, coordinators(), Keyring({std::move(secret)})),
      vfs(client, AccessTimes::kRelative) {}

Task<Status> User::mount() {
  CO_TRY(co_await connect());
  CO_TRY(co_await vfs.make_root({}));
  vfs.start();
  co_return Ok{};
}

Cluster::Cluster(World& world, const pb::Settings& settings, uint32_t nodes, uint32_t format)
    : world_(world), settings_(settings), operator_(std::make_unique<User>(world, "operator")) {
  for (uint32_t machine = 0; machine <= nodes; ++machine)
    machines_.push_back(std::make_unique<Machine>(world));
  if (settings.parity() == 0 || format != kFormat) {
    // No command makes such a volume.
    pb::MapUpdate state = state_of_a_new_volume(settings, 1);
    state.mutable_volume()->set_node_format(format);
    state.mutable_volume()->set_client_format(format);
    state.mutable_volume()->set_format(format);
    WriteBatch batch;
    for (const auto& [key, value] : entries_of(state)) batch.put(key, Bytes::copy_of(value));
    disk(0).write(batch);
  }
  start_all();
  created_ = static_cast<bool>(await_health(false));
}

void Cluster::start_all() {
  for (uint32_t machine = 0; machine < machines(); ++machine) start(machine);
}

uint32_t Cluster::add_machine() {
  machines_.push_back(std::make_unique<Machine>(world_));
  start(machines() - 1);
  return machines() - 1;
}

Status Cluster::tune(const pb::Settings& changes) {
  pb::Request request;
  *request.mutable_tune() = changes;
  TRY(operator_->run(operator_->ask(request)));
  LET(settings_, with_changes(settings_, changes));
  return Ok{};
}

Status Cluster::drain(uint32_t machine) {
  pb::Request request;
  request.set_drain(machine);
  TRY(operator_->run(operator_->ask(request)));
  return Ok{};
}

void Cluster::start(uint32_t machine) {
  if (running(machine) || gone(machine)) return;
  Machine& it = *machines_[machine];
  const std::string name = machine == 0 ? coordinator_host_ : host(machine);
  it.process = std::make_unique<SimulatedProcess>(world_, name, drift(world_));
  it.process->on_failure = [&it](const std::exception_ptr& failure) {
    try {
      std::rethrow_exception(failure);
    } catch (const DiskFailure& error) {
      reached(error.kind() == DiskFailure::Kind::kBroken ? "daemon stopped at a failed sync"
                                                         : "BUG: a table is corrupt");
      stop(it);
    }
  };
  it.disk.attach(*it.process);
  if (machine == 0) {
    start_coordinator(it, name);
    return;
  }
  NodeOptions options{{}, "", coordinators(), sim_keyring()};
  options.info.set_id(machine);
  options.info.set_address(name + ":1");
  options.info.set_domain(name);
  options.info.set_host(name);
  it.node = std::make_unique<Node>(*it.process, it.disk, std::move(options));
  it.process->enter([&] {
    it.tasks.spawn([](Machine& self, World& world) -> Task<> {
      self.gone = static_cast<bool>(co_await self.node->run());
      if (!self.gone) reached("BUG: a node has ended");
      world.at(world.now(), [&self] { stop(self); });
    }(it, world_));
  });
}

void Cluster::start_coordinator(Machine& machine, const std::string& name) {
  CoordinatorOptions options{
      {}, sim_keyring(), !created_ || always_creates, machines() - 1, settings_};
  options.info.set_address(name + ":1");
  machine.store = make_disk_state_store(machine.disk);
  machine.coordinator = std::make_unique<Coordinator>(*machine.process, *machine.store, options);
  require(static_cast<bool>(machine.coordinator->listen()));
  machine.process->enter([&] {
    machine.tasks.spawn([](Coordinator& coordinator) -> Task<> {
      reached((co_await coordinator.lead()).code == Code::kRevoked
                  ? "coordinator deposed"
                  : "BUG: a coordinator has ended");
    }(*machine.coordinator));
  });
}

void Cluster::stop(Machine& machine) {
  machine.tasks.cancel();
  machine.node.reset();
  machine.coordinator.reset();
  machine.process.reset();
}

void Cluster::kill(uint32_t machine) { stop(*machines_.at(machine)); }

void Cluster::terminate(uint32_t machine) {
  Machine& it = *machines_.at(machine);
  if (!it.node) {
    stop(it);
    return;
  }
  it.process->enter([&] {
    it.tasks.spawn([](Machine& self, World& world) -> Task<> {
      co_await self.node->hand_over();
      std::ignore = co_await self.node->close();
      world.at(world.now(), [&self] { stop(self); });
    }(it, world_));
  });
}

void Cluster::cut_power(uint32_t machine) {
  kill(machine);
  disk(machine).cut_power();
}

void Cluster::wipe(uint32_t machine) {
  kill(machine);
  disk(machine).wipe();
}

void Cluster::pause(uint32_t machine, Duration duration) {
  if (running(machine)) machines_[machine]->process->pause(duration);
}

void Cluster::replace_frozen_coordinator(Duration pause) {
  if (deposed_) return;
  this->pause(0, pause);
  deposed_ = std::exchange(machines_[0], std::make_unique<Machine>(world_));
  coordinator_host_ = "spare";
  start(0);
}

void Cluster::finish_replacing_coordinator() {
  if (deposed_ && deposed_->coordinator && !(running(0) && coordinator().status())) stop(*deposed_);
}

Result<pb::VolumeStatus> Cluster::status() {
  pb::Request request;
  request.mutable_status();
  LET(const pb::Reply reply, operator_->run(operator_->ask(request)));
  return reply.status();
}

Result<pb::Scrubbed> Cluster::scrub() {
  pb::Request request;
  request.mutable_scrub();
  LET(const pb::Reply reply, operator_->run(operator_->ask(request)));
  return reply.scrubbed();
}

Status Cluster::await_health(bool idle) {
  const Time start = world_.now();
  Time deadline = start + 2min;
  uint32_t most_buckets = 0;
  // Long enough for the coordinator to have noticed any fault, and for idle work to show.
  const int calm_turns_needed = idle ? 4 : 2;
  for (int calm_turns = 0;; this->idle(300ms)) {
    const auto now = status();
    const bool healthy = now && now->health() == pb::VolumeStatus::OK && now->serving() &&
                         std::ranges::all_of(now->nodes(), &pb::NodeStatus::up) &&
                         (!idle || now->work().empty());
    calm_turns = healthy ? calm_turns + 1 : 0;
    if (calm_turns == calm_turns_needed || (healthy && !created_)) return Ok{};
    // A long workload can leave hundreds of splits to do. Going back and forth is no progress.
    if (now && now->health() == pb::VolumeStatus::OK && buckets_in(*now) > most_buckets) {
      most_buckets = buckets_in(*now);
      deadline = std::clamp<Time>(world_.now() + 10s, deadline, start + 4min);
    }
    if (world_.now() < deadline) {
      // A daemon stops when its disk fails, which may be some time after the fault was set.
      start_all();
      continue;
    }
    TRY(now);
    return invalid(fmt::format(
        "the volume does not return to ok: health {}, serving {}, work [{}], blocked [{}]",
        static_cast<int>(now->health()), now->serving(), fmt::join(now->work(), "; "),
        fmt::join(now->blocked(), "; ")));
  }
}

Status Cluster::await_idle() {
  for (const Time deadline = world_.now() + 2min; world_.now() < deadline;) {
    idle(2s);
    LET(const pb::VolumeStatus now, status());
    if (now.serving() && now.work().empty()) return Ok{};
  }
  return invalid("the volume stays busy");
}

Status Cluster::check_parity() {
  // An older map may still list groups whose end a rebuilt coordinator has never heard of.
  User checker(world_, "parity");
  TRY(checker.run(checker.connect()));
  // A mount that is idle still renews its lease.
  const auto is_level = [this](const auto& entry) {
    std::map<uint32_t, DeltaNumber> applied;
    return std::ranges::all_of(entry.second.seats(), [&](const pb::Seat& seat) {
      const Shard* member = shard(seat.node(), entry.first);
      return member == nullptr || std::ranges::all_of(member->columns(), [&](const auto& column) {
               return applied.try_emplace(column.first, column.second.applied()).first->second ==
                      column.second.applied();
             });
    });
  };
  world_.run_until(
      [&] { return std::ranges::all_of(checker.client.locator().map().views(), is_level); }, 200ms);
  for (const auto& machine : machines_) {
    if (machine->node && !machine->node->members().empty())
      TRY(check_slots(machine->node->members().begin()->second->shard().store().tables()));
  }
  return lhrs::sim::check_parity(
      checker.client.locator().map(),
      [this](uint32_t node, GroupId group) { return shard(node, group); });
}

const Shard* Cluster::shard(uint32_t node, GroupId group) const {
  const auto& members = machines_.at(node)->node->members();
  return members.contains(group) ? &members.at(group)->shard() : nullptr;
}

}  // namespace lhrs::sim

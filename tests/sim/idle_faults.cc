#include "tests/sim/idle_faults.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"
#include "tests/sim/samples.h"

namespace lhrs::sim {
namespace {

constexpr uint64_t kSamples = 40;

struct Victims {
  std::vector<uint32_t> away;
  uint32_t other = 0;
};

Victims choose_victims(World& world, const pb::VolumeStatus& status) {
  std::vector<uint32_t> nodes;
  for (const pb::NodeStatus& node : status.nodes())
    nodes.insert(nodes.begin() + static_cast<int>(world.below(nodes.size() + 1)), node.info().id());
  return {{nodes.begin(), nodes.begin() + status.tolerates()}, nodes.back()};
}

// Compaction and splits become due while the only members that could repair the rot are away.
Status rot_while_away(Cluster& cluster, Samples& samples, const Victims& victims) {
  spdlog::debug("rot on {} while {} are away", victims.other, fmt::join(victims.away, " "));
  TRY(samples.erase(0, kSamples / 2));
  for (int flips = 0; flips < 64; ++flips) cluster.disk(victims.other).flip_bit();
  for (const uint32_t node : victims.away) cluster.terminate(node);
  cluster.idle(1s);
  if (cluster.world().one_in(2)) {
    pb::Settings changes;
    changes.set_bucket_size(std::max<uint64_t>(cluster.settings().bucket_size() / 2, kBlockSize));
    TRY(cluster.tune(changes));
  }
  cluster.idle(3500ms);
  cluster.start_all();
  TRY(cluster.await_health(true));
  LET(const pb::Scrubbed scrubbed, cluster.scrub());
  if (scrubbed.lost() > 0) return invalid("background work has made rot final");
  return Ok{};
}

Status loss_while_away(Cluster& cluster, const Victims& victims) {
  spdlog::debug("{} is wiped while {} are away", victims.other, fmt::join(victims.away, " "));
  World& world = cluster.world();
  // The last background work must be on the disks that lose power.
  cluster.idle(world.limits.stable_within);
  for (const uint32_t node : victims.away) {
    if (world.one_in(2)) {
      cluster.terminate(node);
    } else {
      cluster.cut_power(node);
    }
  }
  cluster.idle(world.up_to(4s));
  cluster.wipe(victims.other);
  if (world.one_in(2)) cluster.start(victims.other);
  cluster.idle(world.up_to(1s));
  cluster.start_all();
  return cluster.await_health(true);
}

// More folders are lost than parity makes up for, and further faults meet the salvage.
Status accepted_loss(Cluster& cluster, Samples& samples, Victims victims) {
  World& world = cluster.world();
  victims.away.push_back(victims.other);
  spdlog::debug("{} are wiped", fmt::join(victims.away, " "));
  const bool striped = scheme_of(cluster.settings()) == SchemeKind::kLhs;
  const uint64_t at_stake = striped ? kSamples : samples.count_on(victims.away);
  for (const uint32_t node : victims.away) cluster.wipe(node);
  cluster.start_all();
  pb::Request request;
  request.mutable_accept_loss();
  User& tool = cluster.operator_user();
  TRY(tool.run(tool.ask(request)));
  for (uint64_t faults = world.below(5); faults > 0; --faults) {
    cluster.idle(world.up_to(world.one_in(2) ? 20ms : 1500ms));
    const uint32_t machine = world.below(cluster.machines());
    const uint64_t kind = world.below(5);
    spdlog::debug("fault {} on machine {}", kind, machine);
    if (kind == 0) cluster.kill(machine);
    if (kind == 1) cluster.cut_power(machine);
    if (kind == 2) cluster.pause(machine, world.up_to(3s));
    if (kind == 3) cluster.disk(machine).hangs_until = world.now() + world.up_to(4s);
    if (kind == 4)
      world.cut(Cluster::host(machine), Cluster::host(world.below(cluster.machines())));
    if (world.one_in(2)) cluster.start_all();
  }
  cluster.idle(world.up_to(3s));
  world.heal();
  cluster.start_all();
  TRY(cluster.await_health(true));
  LET(const uint64_t lost, samples.count_lost());
  if (lost > at_stake) return invalid("accepting a loss has thrown away what could be read");
  return Ok{};
}

}  // namespace

Status run_idle_faults(Cluster& cluster) {
  pb::Settings changes;
  changes.set_rebuild_after_ms(to_milliseconds(1h));
  TRY(cluster.tune(changes));
  Samples samples(cluster);
  TRY(samples.put(0, kSamples));
  TRY(cluster.await_health(true));
  LET(const pb::VolumeStatus status, cluster.status());
  const Victims victims = choose_victims(cluster.world(), status);
  if (cluster.world().one_in(3)) return accepted_loss(cluster, samples, victims);
  // A mirror has no member that could tell that its twin has changed nothing, and lhg gives up a
  // parity file that is away.
  const bool survives_loss =
      status.settings().group_size() > 1 && scheme_of(status.settings()) != SchemeKind::kLhg;
  TRY(survives_loss && cluster.world().one_in(2) ? loss_while_away(cluster, victims)
                                                 : rot_while_away(cluster, samples, victims));
  TRY(samples.check());
  return cluster.await_health(true);
}

}  // namespace lhrs::sim

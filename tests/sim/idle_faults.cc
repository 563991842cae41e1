#include "tests/sim/idle_faults.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"
#include "tests/sim/samples.h"

namespace lhrs::sim {
namespace {

constexpr uint64_t kSamples = 24;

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
  TRY(samples.erase(0, kSamples / 3));
  for (int flips = 0; flips < 8; ++flips) cluster.disk(victims.other).flip_bit();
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

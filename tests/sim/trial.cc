#include "tests/sim/trial.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"
#include "tests/sim/workload.h"

namespace lhrs::sim {
namespace {

using Room = SimulatedDisk::Room;

// Faults come in episodes, after each of which the volume must heal. A storm has any number of
// those that destroy nothing. The others start from a healthy volume and may destroy, but only on
// as many nodes as it tolerates.
class Nemesis {
 public:
  Nemesis(Cluster& cluster, Workload& workload)
      : world_(cluster.world()),
        cluster_(cluster),
        workload_(workload),
        reshapes_(world_.one_in(2)) {}

  Status run_episode() {
    workload_.start_all();
    idle(world_.up_to(1s));
    TRY(reshape());
    const uint64_t kind = world_.below(8);
    if (kind < 4) {
      storm();
    } else if (kind < 6) {
      TRY(casualties());
    } else if (kind == 6) {
      black_out_with_losses();
    } else {
      lose_coordinator();
    }
    note("faults stop");
    world_.heal();
    world_.slow_frames = world_.resets = 0;
    for (uint32_t machine = 0; machine < cluster_.machines(); ++machine)
      cluster_.disk(machine).room = Room::kPlenty;
    cluster_.start_all();
    workload_.start_all();
    idle(quiet_at_ - world_.now());
    TRY(workload_.verdict());
    return cluster_.await_health(false);
  }

 private:
  void note(std::string_view what, uint64_t number = 0) const {
    spdlog::debug("{}: {} {}", world_.now().time_since_epoch().count(), what, number);
  }
  void idle(Duration duration) {
    if (duration > 0s) world_.run_until([this] { return !workload_.verdict(); }, duration);
  }
  // Often so short that faults meet each other's recovery.
  void interlude() { idle(world_.up_to(world_.one_in(2) ? 20ms : 2s)); }
  uint32_t any_node() { return 1 + world_.below(cluster_.machines() - 1); }
  std::string any_host() {
    return world_.one_in(4) ? Workload::host(world_.below(Workload::kUsers))
                            : Cluster::host(world_.below(cluster_.machines()));
  }
  Duration pause_time() {
    const Duration time = world_.up_to(6s);
    quiet_at_ = std::max(quiet_at_, world_.now() + time);
    return time;
  }
  std::vector<uint32_t> victims() {
    std::set<uint32_t> chosen;
    for (uint32_t i = 0; i < tolerated_; ++i) chosen.insert(any_node());
    return {chosen.begin(), chosen.end()};
  }

  // The faults that follow meet these changes under way.
  Status reshape() {
    for (uint64_t changes = reshapes_ ? 1 + world_.below(3) : 0; changes > 0; --changes) {
      const Status asked = ask_for_a_change();
      if (!asked.is(Code::kInvalid) && !asked.is(Code::kNoSpace)) TRY(asked);
      idle(world_.up_to(world_.one_in(2) ? 30ms : 1500ms));
    }
    LET(const pb::VolumeStatus status, cluster_.status());
    tolerated_ = std::min(status.tolerates(), status.settings().parity());
    if (tolerated_ == 0) return invalid("a change has left the volume unprotected");
    return Ok{};
  }

  Status ask_for_a_change() {
    const uint64_t kind = world_.below(7);
    note("change", kind);
    if (kind < 3 && cluster_.machines() < 12) cluster_.add_machine();
    if (kind == 0) return Ok{};
    // For the new node to join.
    idle(50ms);
    if (kind == 1 || kind == 3) return cluster_.drain(any_node());
    pb::Settings changes;
    if (kind == 2 || kind == 4) changes.set_group_size(1 << world_.below(3));
    if (kind == 5 || world_.one_in(4)) {
      changes.set_parity(1 + world_.below(3));
      changes.set_max_parity(changes.parity() + world_.below(2));
    }
    if (kind == 6) changes.set_bucket_size(uint64_t{kBlockSize} << (1 + world_.below(7)));
    if (world_.one_in(4)) changes.set_background_rate(16 * kKiB);
    return cluster_.tune(changes);
  }

  void isolate(uint32_t machine) {
    // Clients may still reach it, and must get nothing stale from it.
    for (uint32_t other = 0; other < cluster_.machines(); ++other) {
      world_.cut(Cluster::host(machine), Cluster::host(other));
      world_.cut(Cluster::host(other), Cluster::host(machine));
    }
  }

  void harmless_fault(uint32_t machine) {
    const uint64_t kind = world_.below(6);
    spdlog::debug("harmless fault {} on machine {}", kind, machine);
    if (kind < 2) cluster_.kill(machine);
    if (kind == 1 || kind == 2) cluster_.start(machine);
    if (kind == 3) cluster_.pause(machine, pause_time());
    if (kind == 4) isolate(machine);
    if (kind == 5) cluster_.terminate(machine);
  }

  void storm() {
    note("storm");
    world_.slow_frames = world_.one_in(2) ? 20 + world_.below(500) : 0;
    world_.resets = world_.one_in(2) ? 100 + world_.below(2000) : 0;
    for (uint64_t faults = 2 + world_.below(8); faults > 0; --faults, interlude()) {
      const uint64_t kind = world_.below(16);
      note("storm fault", kind);
      if (kind < 7) harmless_fault(world_.below(cluster_.machines()));
      if (kind == 7 || kind == 8) world_.cut(any_host(), any_host());
      if (kind == 9) world_.heal();
      if (kind == 10) cluster_.start_all();
      if (kind == 11)
        cluster_.disk(any_node()).room = world_.one_in(2) ? Room::kNone : Room::kOnlyReserve;
      if (kind == 12) workload_.crash(world_.below(Workload::kUsers));
      if (kind == 13)
        workload_.freeze(world_.below(Workload::kUsers), world_.up_to(world_.one_in(2) ? 5s : 60s));
      if (kind == 14 && world_.one_in(2)) black_out(false);
      if (kind == 15) idle(world_.up_to(5s));
    }
  }

  Status casualties() {
    note("casualties");
    const std::vector<uint32_t> nodes = victims();
    bool rot = false;
    for (uint64_t faults = 1 + world_.below(5); faults > 0; --faults, interlude()) {
      const uint32_t node = nodes[world_.below(nodes.size())];
      const uint64_t kind = world_.below(6);
      spdlog::debug("casualty {} on machine {}", kind, node);
      if (kind == 0) cluster_.wipe(node);
      if (kind == 1) cluster_.cut_power(node);
      if (kind <= 1 && world_.one_in(2)) cluster_.start(node);
      if (kind == 2) cluster_.disk(node).fail_next_sync(true);
      for (int flips = 0; kind == 3 && flips < 8; ++flips) rot |= cluster_.disk(node).flip_bit();
      if (kind > 3) harmless_fault(node);
    }
    for (const uint32_t node : nodes) cluster_.disk(node).fail_next_sync(false);
    if (!rot) return Ok{};
    world_.heal();
    idle(quiet_at_ - world_.now());
    TRY(cluster_.await_health(false));
    LET(const pb::Scrubbed scrubbed, cluster_.scrub());
    if (scrubbed.lost() > 0) return invalid("rot on few nodes has lost a record");
    // Until the repairs are on disk, a power cut would bring the rot back.
    idle(1s);
    return Ok{};
  }

  void black_out(bool calm) {
    note("black-out");
    workload_.black_out(calm);
    for (uint32_t machine = 0; machine < cluster_.machines(); ++machine)
      cluster_.cut_power(machine);
    reached("power cut everywhere");
    // What was on the wire is gone too.
    world_.drop_frames();
  }

  void black_out_with_losses() {
    if (world_.one_in(4)) idle(5s);
    black_out(true);
    for (const uint32_t node : victims()) cluster_.wipe(node);
  }

  void lose_coordinator() {
    note("coordinator lost");
    if (world_.one_in(2)) {
      cluster_.wipe(0);
      interlude();
      cluster_.start(0);
    } else {
      cluster_.replace_frozen_coordinator(pause_time());
    }
    for (const uint32_t node : victims()) {
      interlude();
      harmless_fault(node);
    }
    interlude();
  }

  World& world_;
  Cluster& cluster_;
  Workload& workload_;
  Time quiet_at_;
  bool reshapes_;
  uint32_t tolerated_ = 0;
};

Status check_no_bug_reached() {
  for (const auto& [path, count] : path_counts()) {
    if (!path.starts_with("BUG")) continue;
    const std::string name(path);
    path_counts().erase(name);
    return invalid(name);
  }
  return Ok{};
}

Status run(World& world, const Variant& variant, bool on_records) {
  const uint32_t group_size = world.one_in(8) && variant.scheme != "lhs" ? 1 : 2 << world.below(2);
  pb::Settings settings = tiny_settings(group_size, 1);
  settings.set_scheme(variant.scheme);
  settings.set_code(variant.code);
  const auto parity =
      std::clamp<uint32_t>(1 + world.below(world.one_in(4) ? 3 : 2),
                           parity_range(variant.code)->least, most_parity(settings));
  settings.set_parity(parity);
  settings.set_bucket_size(kBlockSize * (1 + world.below(3)) * (group_size == 1 ? 2 : 1));
  settings.set_parity_step(4 + world.below(8));
  settings.set_rebuild_after_ms(world.one_in(2) ? 60000 : 1 + world.below(2000));
  if (world.one_in(4)) settings.set_io_timeout_ms(3000);
  Cluster cluster(world, settings, group_size + parity + world.below(3));
  const auto workload =
      on_records ? make_record_workload(cluster) : make_filesystem_workload(cluster);
  Nemesis nemesis(cluster, *workload);
  for (uint64_t episodes = 1 + world.below(2); episodes > 0; --episodes) TRY(nemesis.run_episode());
  TRY(workload->drain());
  TRY(workload->verify());
  TRY(cluster.await_health(true));
  return cluster.check_parity();
}

}  // namespace

Result<uint64_t> run_trial(uint64_t seed, const Variant& variant) {
  World world(seed);
  const Status outcome = run(world, variant, seed % 2 == 0);
  TRY(check_no_bug_reached());
  TRY(outcome);
  return world.fingerprint();
}

}  // namespace lhrs::sim

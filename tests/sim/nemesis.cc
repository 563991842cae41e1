#include "tests/sim/nemesis.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"
#include "tests/sim/samples.h"

namespace lhrs::sim {

using Room = SimulatedDisk::Room;

Nemesis::Nemesis(Cluster& cluster, Workload& workload)
    : world_(cluster.world()),
      cluster_(cluster),
      workload_(workload),
      reshapes_(world_.one_in(2)) {}

Status Nemesis::run_episode() {
  workload_.start_all();
  idle(world_.up_to(1s));
  TRY(reshape());
  TRY(strike());
  note("faults stop");
  world_.heal();
  // A slow frame that is on its way still makes its sender look dead.
  if (world_.slow_frames != 0) quiet_at_ = std::max(quiet_at_, world_.now() + 3s);
  world_.slow_frames = world_.resets = 0;
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine)
    cluster_.disk(machine).room = Room::kPlenty;
  cluster_.start_all();
  workload_.start_all();
  idle(quiet_at_ - world_.now());
  cluster_.finish_replacing_coordinator();
  TRY(workload_.verdict());
  return cluster_.await_health(false);
}

Status Nemesis::strike() {
  uint64_t kind = world_.below(16);
  if (kind < 3) return casualties();
  if (kind < 8 && !workload_.admits_other_writers()) kind += 5;
  if (kind < 6) return crash_of_all();
  if (kind == 6) return hanging_disks();
  if (kind == 7) return small_replacement_disk();
  if (kind == 8) black_out_with_losses();
  if (kind == 9 || kind == 10) lose_coordinator();
  if (kind > 10) storm();
  return Ok{};
}

void Nemesis::note(std::string_view what, uint64_t number) { spdlog::debug("{} {}", what, number); }

void Nemesis::idle(Duration duration) {
  if (duration > 0s) world_.run_until([this] { return !workload_.verdict(); }, duration);
}

std::string Nemesis::any_host() {
  return world_.one_in(4) ? Workload::host(world_.below(Workload::kUsers))
                          : Cluster::host(world_.below(cluster_.machines()));
}

Duration Nemesis::pause_time(Duration longest) {
  const Duration time = world_.up_to(longest);
  quiet_at_ = std::max(quiet_at_, world_.now() + time);
  return time;
}

std::vector<uint32_t> Nemesis::victims() {
  std::set<uint32_t> chosen;
  for (uint32_t i = 0; i < tolerated_; ++i) chosen.insert(any_node());
  return {chosen.begin(), chosen.end()};
}

// The faults that follow meet these changes under way.
Status Nemesis::reshape() {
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

Status Nemesis::ask_for_a_change() {
  const uint64_t kind = world_.below(7);
  note("change", kind);
  if (kind < 3 && cluster_.machines() < 12) cluster_.add_machine();
  if (kind == 0) return Ok{};
  // For the new node to join.
  idle(50ms);
  has_drained_ |= kind == 1 || kind == 3;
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

void Nemesis::isolate(uint32_t machine) {
  // Clients may still reach it, and must get nothing stale from it.
  for (uint32_t other = 0; other < cluster_.machines(); ++other) {
    world_.cut(Cluster::host(machine), Cluster::host(other));
    world_.cut(Cluster::host(other), Cluster::host(machine));
  }
}

void Nemesis::harmless_fault(uint32_t machine) {
  const uint64_t kind = world_.below(8);
  spdlog::debug("harmless fault {} on machine {}", kind, machine);
  if (kind < 2) cluster_.kill(machine);
  if (kind == 1 || kind == 2) cluster_.start(machine);
  if (kind == 3) cluster_.pause(machine, pause_time());
  if (kind == 4) isolate(machine);
  if (kind == 5) cluster_.terminate(machine);
  if (kind == 6)
    cluster_.disk(machine).hangs_until =
        world_.now() + pause_time(2 * world_.limits.disk_hangs_after);
  if (kind != 7) return;
  cluster_.disk(machine).crawls_until = world_.now() + pause_time(3 * world_.limits.slow_for);
  // The node may be left out for a moment after that, and the next episode must start whole.
  quiet_at_ += 2s;
}

void Nemesis::storm() {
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

Status Nemesis::casualties() {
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

void Nemesis::black_out(bool calm) {
  note("black-out");
  workload_.black_out(calm);
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine) cluster_.cut_power(machine);
  reached("power cut everywhere");
  // What was on the wire is gone too.
  world_.drop_frames();
}

void Nemesis::black_out_with_losses() {
  if (world_.one_in(4)) idle(5s);
  black_out(true);
  for (const uint32_t node : victims()) cluster_.wipe(node);
}

// Some nodes lose power, all other daemons are killed, and they return in any order.
Status Nemesis::crash_of_all() {
  const bool in_time = !world_.one_in(3);
  note("crash of all", in_time ? 1 : 0);
  const uint64_t rebuild_after = cluster_.settings().rebuild_after_ms();
  pb::Settings changes;
  changes.set_rebuild_after_ms(in_time ? 60000 : 1 + world_.below(500));
  TRY(cluster_.tune(changes));
  interlude();
  User& tool = cluster_.operator_user();
  TRY(tool.run(tool.connect()));
  const ClusterMap& map = tool.client.locator().map();
  Samples samples(cluster_);
  samples.syncs = false;
  TRY(samples.put(0, 8, 1));
  samples.syncs = true;
  const Time cut_at = world_.now();
  if (!in_time) workload_.black_out(false);
  std::vector<uint32_t> order;
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine) {
    cluster_.kill(machine);
    order.insert(order.begin() + static_cast<int>(world_.below(order.size() + 1)), machine);
  }
  std::vector<uint32_t> late{order.back()};
  std::vector<uint32_t> dark = victims();
  // The worst case of one group is rare by chance: those with the only copy of a write come last.
  if (world_.one_in(2)) {
    const pb::View& view = *map.view(map.group_of(
        FileId::kBlocks, BucketId(world_.below(map.image(FileId::kBlocks).buckets()))));
    late.clear();
    for (const pb::Seat& seat : view.seats()) {
      if (seat.position() >= view.group().size()) late.push_back(seat.node());
    }
    dark.front() = view.seats(static_cast<int>(world_.below(view.group().size()))).node();
  }
  for (const uint32_t node : dark) cluster_.cut_power(node);
  std::erase_if(order, [&](uint32_t machine) { return std::ranges::count(late, machine) > 0; });
  for (const uint32_t machine : order) {
    idle(world_.up_to(world_.one_in(8) ? 3s : 20ms));
    cluster_.start(machine);
  }
  // A coordinator gives the nodes 2 s to join before it does without them.
  idle(1500ms + world_.up_to(4s));
  for (const uint32_t machine : late) {
    cluster_.start(machine);
    interlude();
  }
  TRY(cluster_.await_health(false));
  LET(const pb::VolumeStatus status, cluster_.status());
  // A node that has been drained meanwhile never returns to tell.
  if (in_time ||
      (!has_drained_ && std::ranges::none_of(status.nodes(), &pb::NodeStatus::dropped_writes))) {
    cluster_.harmless_cuts.insert(cut_at);
    if (const Status kept = samples.check(); !kept)
      return invalid("a crash has silently undone a write: " + kept.error().message);
  }
  TRY(samples.erase_all());
  changes.set_rebuild_after_ms(rebuild_after);
  return cluster_.tune(changes);
}

Status Nemesis::hanging_disks() {
  note("hanging disks");
  const std::vector<uint32_t> nodes = victims();
  for (const uint32_t node : nodes) cluster_.disk(node).hangs_until = kNever;
  Samples samples(cluster_);
  // A disk is found to hang only once it has been needed.
  samples.user().client.set_io_timeout(20s + nodes.size() * world_.limits.disk_hangs_after);
  const Status written = samples.put(0, 8, 1);
  for (const uint32_t node : nodes) cluster_.disk(node).hangs_until = {};
  if (!written) return invalid("a hanging disk stops writers: " + written.error().message);
  return samples.erase_all();
}

Status Nemesis::small_replacement_disk() {
  const uint32_t node = any_node();
  note("small replacement disk", node);
  cluster_.wipe(node);
  cluster_.disk(node).room = Room::kOnlyReserve;
  interlude();
  cluster_.start(node);
  idle(2s);
  Samples samples(cluster_);
  if (const Status written = samples.put(0, 8, 1); !written)
    return invalid("a rebuild stops writers: " + written.error().message);
  return samples.erase_all();
}

void Nemesis::lose_coordinator() {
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

}  // namespace lhrs::sim

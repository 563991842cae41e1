#include "tests/sim/trial.h"

#include "common/runtime/coverage.h"
#include "tests/sim/idle_faults.h"
#include "tests/sim/nemesis.h"

namespace lhrs::sim {
namespace {

// Each is as in service, or anywhere down to a value that small workloads reach all the time.
Limits draw_limits(World& world) {
  Limits limits;
  const auto lower = [&world](uint32_t& limit, uint32_t least) {
    if (world.one_in(2)) return;
    limit = least + world.below(1 + ((limit - least) >> world.below(std::bit_width(limit))));
  };
  const auto vary = [&world](Duration& limit, Duration least, Duration most) {
    if (world.one_in(2)) limit = least + world.up_to(most - least);
  };
  vary(limits.stable_within, 10ms, 1500ms);
  vary(limits.idle_after, 5ms, 300ms);
  vary(limits.destage_delay, 10ms, 600ms);
  vary(limits.time_to_publish, 1s, 5s);
  vary(limits.excluded_for, 1s, 5s);
  if (!world.one_in(4)) limits.quiet_before_merging = world.up_to(100ms);
  if (!world.one_in(8)) limits.disk_hangs_after = 1s + world.up_to(2s);
  if (!world.one_in(8)) limits.slow_for = 1s + world.up_to(1s);
  vary(limits.wait_for_whole_group, 0ms, 200ms);
  if (!world.one_in(4)) limits.bytes_to_split_in_place = 1;
  if (world.one_in(2)) limits.blocks_per_batch_ahead = 1 + world.below(4);
  vary(limits.delegation_time, 200ms, 3500ms);
  if (world.one_in(4)) limits.delegation_time = 0s;
  if (world.one_in(2)) limits.lock_changes_to_delegate = 1;
  if (!world.one_in(4)) limits.propose_above = 0s;
  vary(limits.read_lease, 1ms, 150ms);
  lower(limits.records_per_commit, 1);
  limits.heads_per_block = world.one_in(8) ? 0 : 1 << world.below(3);
  if (world.one_in(2)) limits.names_per_shard = 1 + world.below(4);
  limits.shard_bits = 1 + world.below(2);
  if (world.one_in(4)) limits.inodes_per_hash = 1 << world.below(5);
  lower(limits.deltas_per_append, 1);
  lower(limits.log_to_flush, 1);
  lower(limits.longest_log, limits.log_to_flush);
  lower(limits.deltas_worth_trimming, 1);
  lower(limits.receipts_per_page, 2);
  lower(limits.pages_to_destage, 4);
  lower(limits.most_dirty_pages, 2 * limits.pages_to_destage);
  if (world.one_in(4)) limits.most_journal_pages = 8 << world.below(6);
  if (!world.one_in(4)) limits.pages_worth_rewriting = 1 + world.below(2);
  if (world.one_in(2)) limits.pages_deleted_to_close = 1 + world.below(16);
  lower(limits.pages_per_segment, 64);
  lower(limits.most_unsynced_records, 8);
  lower(limits.ranks_per_slice, 1);
  lower(limits.records_per_cleanup, 1);
  lower(limits.records_per_export, 1);
  lower(limits.records_per_sort, 1);
  lower(limits.records_before_branches, 0);
  lower(limits.changes_remembered, 0);
  lower(limits.groups_ahead_per_node, 0);
  lower(limits.learners_per_node, 1);
  lower(limits.blocks_of_a_short_return, 0);
  lower(limits.successors_per_node, 1);
  lower(limits.views_per_save, kFileCount);  // a new volume must be one save
  return limits;
}

Status check_no_bug_reached() {
  for (const auto& [path, count] : path_counts()) {
    if (!path.starts_with("BUG")) continue;
    const std::string name(path);
    path_counts().erase(name);
    return invalid(name);
  }
  return Ok{};
}

Status run(World& world, const Variant& variant, bool on_records, bool cold) {
  const uint32_t group_size = world.one_in(8) && variant.scheme != "lhs" ? 1 : 2 << world.below(2);
  pb::Settings settings = tiny_settings(group_size, 1);
  settings.set_scheme(variant.scheme);
  settings.set_code(variant.code);
  const auto parity =
      std::clamp<uint32_t>(1 + world.below(world.one_in(4) ? 3 : 2),
                           parity_range(variant.code)->least, most_parity(settings));
  settings.set_parity(parity);
  settings.set_bucket_size(kBlockSize * (1 + world.below(3)) * (group_size == 1 ? 2 : 1));
  settings.set_auto_bucket_size(world.one_in(4));
  settings.set_parity_step(4 + world.below(8));
  settings.set_rebuild_after_ms(world.one_in(2) ? 60000 : 1 + world.below(2000));
  if (world.one_in(4)) settings.set_io_timeout_ms(3000);
  if (world.one_in(10)) settings.set_scrub_every_ms(4000 + world.below(20000));
  if (!on_records && world.one_in(4)) settings.set_trash_ms(1 + world.below(8000));
  world.limits = draw_limits(world);
  if (cold) {
    world.cold_reads = 2 + world.below(world.one_in(2) ? 4 : 64);
    world.limits.reads_in_flight = 1 << world.below(6);
  }
  Cluster cluster(world, settings, group_size + parity + world.below(3));
  for (uint32_t node = world.one_in(4) ? 1 : cluster.machines(); node < cluster.machines(); ++node)
    cluster.disk(node).capacity = kGiB << world.below(3);
  const auto workload = !on_records       ? make_filesystem_workload(cluster)
                        : world.one_in(8) ? make_restore_workload(cluster)
                                          : make_record_workload(cluster);
  Nemesis nemesis(cluster, *workload);
  for (uint64_t episodes = 1 + world.below(2); episodes > 0; --episodes) TRY(nemesis.run_episode());
  TRY(workload->drain());
  TRY(workload->verify());
  TRY(cluster.await_health(true));
  if (world.one_in(6)) TRY(run_idle_faults(cluster));
  return cluster.check_parity();
}

}  // namespace

Result<uint64_t> run_trial(uint64_t seed, const Variant& variant) try {
  World world(seed);
  const Status outcome = run(world, variant, seed % 2 == 0, seed % 3 == 0);
  TRY(check_no_bug_reached());
  TRY(outcome);
  return world.fingerprint();
} catch (const std::exception& error) {
  return invalid(error.what());
}

}  // namespace lhrs::sim

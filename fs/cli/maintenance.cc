#include <fmt/format.h>
#include <fmt/ranges.h>

#include <boost/json.hpp>
#include <thread>

#include "common/command/program.h"
#include "fs/cli/commands.h"

namespace lhrs {

Status scrub(const Volume& volume, bool as_json) {
  LET(const auto link, Link::to(volume));
  pb::Request request;
  request.mutable_scrub();
  LET(const pb::Reply reply, link->ask(std::move(request)));
  const pb::Scrubbed& tally = reply.scrubbed();
  if (as_json) {
    fmt::print("{}\n", boost::json::serialize(boost::json::object{{"checked", tally.checked()},
                                                                  {"repaired", tally.repaired()},
                                                                  {"lost", tally.lost()}}));
  } else {
    fmt::print("Checked {}: {} repaired, {} lost.\n", counted(tally.checked(), "record"),
               tally.repaired(), tally.lost());
  }
  if (tally.lost() == 0) return Ok{};
  return Error{Code::kDamaged, "some records cannot be decoded; lhrsfs fsck names their files"};
}

Status check(const Volume& volume, FsckOptions options) {
  LET(const auto link, Link::connected(volume));
  // Buckets that are known to be unavailable are not worth the whole I/O timeout each.
  const auto status = link->status();
  if (status && status->health() == pb::VolumeStatus::UNAVAILABLE && !options.accept_loss)
    link->client.set_io_timeout(1s);
  LET(const FsckReport report, link->runtime.run(fsck(link->client, options)));
  for (const std::string& line : report.mended) fmt::print("mended: {}\n", line);
  for (const std::string& line : report.damaged) fmt::print("lost: {}\n", line);
  for (const std::string& line : report.dropped) fmt::print("dropped: {}\n", line);
  for (const std::string& line : report.faults) fmt::print("fault: {}\n", line);
  const bool loss_is_fault = !options.accept_loss && !report.damaged.empty();
  fmt::print("Checked {} and {}: {} mended, {} left.\n", counted(report.inodes, "inode"),
             counted(report.blocks, "block"), counted(report.mended.size(), "fault"),
             report.faults.size() + report.damaged.size());
  if (report.outdated_buckets > 0) {
    fmt::print(
        "Kept {} from nodes that had been away. Files that were changed meanwhile may have parts "
        "of their earlier content.\n",
        counted(report.outdated_buckets, "bucket"));
  }
  if (report.unavailable || report.awaits_nodes)
    return unavailable(
        "start the nodes that are down; if their disks are lost for good, add --accept-loss");
  if (!report.faults.empty()) return invalid("the volume has faults; mend them with --repair");
  if (loss_is_fault)
    return invalid("some files have lost blocks; delete them, or restore them from a backup");
  if (!options.accept_loss && !report.dropped.empty())
    return invalid("some writes were dropped; check those files, then run fsck --accept-loss");
  return Ok{};
}

Status tune(const Volume& volume, const pb::Settings& settings) {
  LET(const auto link, Link::to(volume));
  LET(const pb::VolumeStatus before, link->status());
  if (settings_flags(settings).empty()) {
    fmt::print("{}\n", fmt::join(settings_flags(before.settings()), " "));
    return Ok{};
  }
  pb::Request request;
  *request.mutable_tune() = settings;
  TRY(link->ask(std::move(request)));
  LET(const pb::VolumeStatus after, link->status());
  // Mounts hear of it with the renewal of their leases.
  if (settings.trash_ms() != 0) std::this_thread::sleep_for(kRenewEvery * 3 / 2);
  const uint32_t level = after.files(raw(FileId::kBlocks)).intended_parity();
  if (level < before.least_parity()) {
    fmt::print("This lowers what the volume tolerates from {} to {}.\n", before.least_parity(),
               counted(level, "failure"));
  }
  if (settings.parity() != 0 && settings.parity() < level && level <= before.least_parity()) {
    fmt::print(
        "The volume keeps parity {} for its size or target; --max-parity {} would drop it.\n",
        level, settings.parity());
  }
  return Ok{};
}

Status drain(const Volume& volume, uint32_t id) {
  // A step that waits is tried again before it counts as stuck.
  constexpr Duration kStuckAfter = 10s;
  LET(const auto link, Link::to(volume));
  pb::Request request;
  request.set_drain(id);
  TRY(link->ask(std::move(request)));
  for (Time busy_at = link->runtime.now();; std::this_thread::sleep_for(100ms)) {
    LET(const pb::VolumeStatus status, link->status(1min));
    if (std::ranges::count(status.drained(), id) > 0) break;
    draw_progress(fmt::format("{}", fmt::join(status.work(), "; ")), status.rebuild());
    if (!status.work().empty()) busy_at = link->runtime.now();
    if (link->runtime.now() < busy_at + kStuckAfter) continue;
    return unavailable(fmt::format(
        "node {} is not empty yet, and the drain goes on once it can: {}", id,
        status.blocked().empty() ? "start the nodes that are down"
                                 : fmt::format("{}", fmt::join(status.blocked(), "; "))));
  }
  draw_progress("", {});
  if (volume.dir) TRY(note_drained(*volume.dir, id));
  fmt::print("Node {} is drained and removed; its folder can be deleted.\n", id);
  return Ok{};
}

}  // namespace lhrs

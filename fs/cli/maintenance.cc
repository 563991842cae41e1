#include <fmt/format.h>

#include <boost/json.hpp>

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
  LET(const auto link, Link::to(volume));
  TRY(link->connect());
  // Buckets that are known to be unavailable are not worth the whole I/O timeout each.
  const auto status = link->status();
  if (status && status->health() == pb::VolumeStatus::UNAVAILABLE && !options.accept_loss)
    link->client.set_io_timeout(1s);
  LET(const FsckReport report, link->runtime.run(fsck(link->client, options)));
  for (const std::string& line : report.mended) fmt::print("mended: {}\n", line);
  for (const std::string& line : report.damaged) fmt::print("lost: {}\n", line);
  for (const std::string& line : report.faults) fmt::print("fault: {}\n", line);
  const bool loss_is_fault = !options.accept_loss && !report.damaged.empty();
  fmt::print("Checked {} and {}: {} mended, {} left.\n", counted(report.inodes, "inode"),
             counted(report.blocks, "block"), counted(report.mended.size(), "fault"),
             report.faults.size() + report.damaged.size());
  if (report.unavailable)
    return unavailable(
        "start the nodes that are down; if their disks are lost for good, add --accept-loss");
  if (!report.faults.empty()) return invalid("the volume has faults; mend them with --repair");
  if (loss_is_fault)
    return invalid("some files have lost blocks; delete them, or restore them from a backup");
  return Ok{};
}

Status tune(const Volume& volume, const pb::Settings& settings) {
  LET(const auto link, Link::to(volume));
  pb::Request request;
  *request.mutable_tune() = settings;
  TRY(link->ask(std::move(request)));
  return Ok{};
}

}  // namespace lhrs

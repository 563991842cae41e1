#include <fmt/format.h>

#include <boost/json.hpp>

#include "common/addressing/features.h"
#include "common/addressing/scheme.h"
#include "common/runtime/real/address.h"
#include "fs/cli/commands.h"
#include "fs/cli/output.h"

namespace lhrs {
namespace {

namespace json = boost::json;

// More would not fit one screen.
constexpr size_t kMostNodesShown = 9;

json::object process_of(const pb::NodeInfo& info) {
  return {{"address", as_text(info.address())},
          {"pid", info.pid()},
          {"dir", as_text(info.dir())},
          {"http", info.http().empty() ? json::value() : as_text(info.http())}};
}

json::array texts_of(const google::protobuf::RepeatedPtrField<std::string>& lines) {
  json::array texts;
  for (const std::string& line : lines) texts.emplace_back(as_text(line));
  return texts;
}

json::object to_json(const pb::VolumeStatus& status) {
  json::array nodes;
  for (const pb::NodeStatus& node : status.nodes()) {
    json::object entry = process_of(node.info());
    entry.insert({{"id", node.info().id()},
                  {"domain", as_text(node.info().domain())},
                  {"state", node.up() ? "up" : "down"},
                  {"buckets", node.data_buckets() + node.parity_buckets()},
                  {"parity_buckets", node.parity_buckets()},
                  {"used_bytes", node.used_bytes()},
                  {"capacity_bytes", node.capacity()},
                  {"draining", node.info().draining()},
                  {"full", node.full()},
                  {"slow", node.slow()},
                  {"disk_hangs", node.disk_hangs()},
                  {"awaited", std::ranges::count(status.awaited_nodes(), node.info().id()) > 0},
                  {"dropped_writes", node.dropped_writes()},
                  {"format", stored_format(node.info().format())}});
    nodes.emplace_back(std::move(entry));
  }
  json::object files;
  for (int number = 0; number < status.files_size(); ++number) {
    const auto id = static_cast<FileId>(number);
    const pb::FileStatus& file = status.files(number);
    files[name_of(id)] = {{"scheme", scheme_name(status.settings(), id)},
                          {"code", code_name(status.settings(), id)},
                          {"group_size", file.group_size()},
                          {"intended_parity", file.intended_parity()},
                          {"data_buckets", file.data_buckets()},
                          {"parity_buckets", file.parity_buckets()},
                          {"records", file.records()},
                          {"data_bytes", file.data_bytes()},
                          {"parity_bytes", file.parity_bytes()},
                          {"unavailable_groups", file.unavailable_groups()}};
  }
  const double target = status.settings().target_mttf_years();
  const pb::Rebuild& rebuild = status.rebuild();
  return {{"health", health_of(status)},
          {"tolerates", status.tolerates()},
          {"format", stored_format(status.format())},
          {"coordinator", process_of(status.coordinator())},
          {"nodes", nodes},
          {"files", files},
          {"free_bytes", status.free_bytes()},
          {"mttf_years", status.mttf_years()},
          {"target_mttf_years", target > 0 ? json::value(target) : json::value()},
          {"node_failure_rate", node_failure_rate(status.settings())},
          {"snapshots", status.snapshots()},
          {"snapshot_bytes", status.snapshot_bytes()},
          {"trash_bytes", status.trash_bytes()},
          {"moved_buckets", status.moved_buckets()},
          {"work", texts_of(status.work())},
          {"blocked", texts_of(status.blocked())},
          {"rebuild",
           {{"buckets", rebuild.buckets()},
            {"done_bytes", rebuild.done_bytes()},
            {"total_bytes", rebuild.total_bytes()},
            {"bytes_per_second", rebuild.bytes_per_second()}}}};
}

void print_nodes(const pb::VolumeStatus& status) {
  constexpr std::string_view kRow = "{:>4}  {:5}  {:>5}  {:>6}  {:>10}  {}\n";
  fmt::print("\n");
  fmt::print(kRow, "Node", "State", "Data", "Parity", "Stored", "Address");
  const auto shown = nodes_to_show(status, kMostNodesShown);
  for (const pb::NodeStatus* node : shown) {
    const std::string address = quote(node->info().address());
    fmt::print(kRow, node->info().id(), state_of(*node), node->data_buckets(),
               node->parity_buckets(), format_size(node->used_bytes()),
               address.substr(1, address.size() - 2));
  }
  if (const size_t more = status.nodes_size() - shown.size(); more > 0)
    fmt::print("and {} more; --json lists all\n", more);
}

void print_files(const pb::VolumeStatus& status) {
  constexpr std::string_view kRow = "{:7} {:>6}  {:>13}  {:>9}  {:>10}  {:>10}\n";
  fmt::print("\n");
  fmt::print(kRow, "File", "Groups", "Buckets", "Records", "Data", "Parity");
  for (int number = 0; number < status.files_size(); ++number) {
    const auto id = static_cast<FileId>(number);
    const pb::FileStatus& file = status.files(number);
    fmt::print(kRow, name_of(id), divide_up(file.data_buckets(), file.group_size()),
               fmt::format("{} + {}", file.data_buckets(), file.parity_buckets()), file.records(),
               format_size(file.data_bytes()), format_size(file.parity_bytes()));
  }
  fmt::print("Free: {}\n", format_size(status.free_bytes()));
  if (status.snapshots() > 0)
    fmt::print("Snapshots: {}, which alone hold {}\n", status.snapshots(),
               format_size(status.snapshot_bytes()));
  if (status.trash_bytes() > 0 || time_unless_off(status.settings().trash_ms()))
    fmt::print("Trash: {}\n", format_size(status.trash_bytes()));
  if (const uint32_t format = stored_format(status.format()); format < kFormat)
    fmt::print("Format: {}; lhrsfs upgrade switches on format {}\n", format, kFormat);
  if (const double target = status.settings().target_mttf_years(); target > 0) {
    fmt::print("Mean time to data loss: about {:.2g} years, for a target of {:.3g}\n",
               status.mttf_years(), target);
  }
}

}  // namespace

void print_page_address(const pb::VolumeStatus& status) {
  const std::string& address = status.coordinator().http();
  if (split_address(address)) fmt::print("Status page: http://{}/\n", address);
}

Status show_status(const Volume& volume, bool as_json) {
  LET(const auto link, Link::to(volume));
  LET(const pb::VolumeStatus status, link->status());
  if (as_json) {
    fmt::print("{}\n", json::serialize(to_json(status)));
    return Ok{};
  }
  fmt::print("Health: {}\n{}\n", health_of(status), tolerance_in_words(status));
  print_nodes(status);
  print_files(status);
  print_page_address(status);
  if (!status.work().empty()) fmt::print("Under way: {}\n", fmt::join(status.work(), "; "));
  if (status.rebuild().buckets() > 0)
    fmt::print("Copied: {}\n", progress_in_words(status.rebuild()));
  for (const std::string& line : status.blocked()) fmt::print("Waiting: {}\n", line);
  if (std::ranges::any_of(status.files(), &pb::FileStatus::lost_buckets))
    fmt::print("Waiting: buckets were given up; run lhrsfs fsck --repair\n");
  return Ok{};
}

}  // namespace lhrs

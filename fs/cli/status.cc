#include <fmt/format.h>

#include <boost/json.hpp>

#include "fs/cli/commands.h"

namespace lhrs {
namespace {

namespace json = boost::json;

// More would not fit one screen; those that need attention come first.
constexpr size_t kMostNodesShown = 10;

const char* health_of(const pb::VolumeStatus& status) {
  if (status.health() == pb::VolumeStatus::OK) return "ok";
  return status.health() == pb::VolumeStatus::DEGRADED ? "degraded" : "unavailable";
}

// JSON holds only UTF-8, and a path may be any bytes.
json::string as_text(const std::string& bytes) {
  json::string text(bytes);
  boost::system::error_code error;
  json::parse(json::serialize(text), error);
  if (error)
    std::ranges::replace_if(
        text, [](char letter) { return static_cast<uint8_t>(letter) > INT8_MAX; }, '?');
  return text;
}

json::object process_of(const pb::NodeInfo& info) {
  return {{"address", as_text(info.address())}, {"pid", info.pid()}, {"dir", as_text(info.dir())}};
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
                  {"full", node.full()}});
    nodes.emplace_back(std::move(entry));
  }
  json::object files;
  for (int number = 0; number < status.files_size(); ++number) {
    const auto id = static_cast<FileId>(number);
    const pb::FileStatus& file = status.files(number);
    files[name_of(id)] = {{"scheme", status.settings().scheme()},
                          {"code", status.settings().code()},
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
          {"coordinator", process_of(status.coordinator())},
          {"nodes", nodes},
          {"files", files},
          {"free_bytes", status.free_bytes()},
          {"mttf_years", status.mttf_years()},
          {"target_mttf_years", target > 0 ? json::value(target) : json::value()},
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
  std::vector<pb::NodeStatus> nodes(status.nodes().begin(), status.nodes().end());
  if (nodes.size() > kMostNodesShown) {
    std::ranges::sort(nodes, {}, [](const pb::NodeStatus& node) {
      return std::tuple(node.up(), !node.full(), node.info().id());
    });
  }
  fmt::print("\n{:>4}  {:5}  {:>5}  {:>6}  {:>10}  {}\n", "Node", "State", "Data", "Parity",
             "Stored", "Address");
  for (const pb::NodeStatus& node :
       std::span(nodes).first(std::min(nodes.size(), kMostNodesShown))) {
    const char* usual = node.full() ? "full" : "up";
    const char* state = node.info().draining() ? "drain" : usual;
    const std::string address = quote(node.info().address());
    fmt::print("{:>4}  {:5}  {:>5}  {:>6}  {:>10}  {}\n", node.info().id(),
               node.up() ? state : "down", node.data_buckets(), node.parity_buckets(),
               format_size(node.used_bytes()), address.substr(1, address.size() - 2));
  }
  if (nodes.size() > kMostNodesShown)
    fmt::print("and {} more; --json lists all\n", nodes.size() - kMostNodesShown);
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
  if (const double target = status.settings().target_mttf_years(); target > 0) {
    fmt::print("Mean time to data loss: about {:.2g} years, for a target of {:.3g}\n",
               status.mttf_years(), target);
  }
}

std::string how_to_raise(const pb::VolumeStatus& status) {
  if (status.health() == pb::VolumeStatus::DEGRADED) {
    const bool all_up = std::ranges::all_of(status.nodes(), &pb::NodeStatus::up);
    return all_up ? "That rises again as buckets are rebuilt."
                  : "Starting the nodes that are down raises that.";
  }
  const uint32_t next = status.tolerates() + 1;
  const uint32_t needed = status.settings().group_size() + next;
  const std::string nodes = counted(needed - std::min(needed, status.domains()), "more node");
  if (status.files(raw(FileId::kBlocks)).intended_parity() >= next) {
    return status.domains() < needed ? "To raise that, add " + nodes + "."
                                     : "That rises as the groups gain their next parity bucket.";
  }
  return fmt::format("To raise that, {}run lhrsfs tune --parity {}.",
                     status.domains() < needed ? "add " + nodes + " and " : "", next);
}

}  // namespace

std::string tolerance_in_words(const pb::VolumeStatus& status) {
  std::string words;
  if (status.health() == pb::VolumeStatus::UNAVAILABLE) {
    words =
        "Some data is unavailable. Start the nodes that are down; if their disks are lost, run "
        "lhrsfs fsck.";
  } else {
    words = status.tolerates() == 0 ? "It tolerates no further failure. "
                                    : fmt::format("It tolerates the failure of any {}. ",
                                                  counted(status.tolerates(), "node"));
    words += how_to_raise(status);
  }
  if (status.one_disk())
    words +=
        "\nThe nodes share one machine and one disk, so parity does not protect against losing "
        "either.";
  return words;
}

std::string progress_in_words(const pb::Rebuild& rebuild) {
  std::string words = fmt::format("{} of {}", format_size(rebuild.done_bytes()),
                                  format_size(rebuild.total_bytes()));
  if (rebuild.bytes_per_second() == 0) return words;
  const std::chrono::seconds left(
      divide_up(rebuild.total_bytes() - rebuild.done_bytes(), rebuild.bytes_per_second()));
  return fmt::format("{}, {}/s, {} left", words, format_size(rebuild.bytes_per_second()),
                     format_duration(left));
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
  if (!status.work().empty()) fmt::print("Under way: {}\n", fmt::join(status.work(), "; "));
  if (status.rebuild().buckets() > 0)
    fmt::print("Copied: {}\n", progress_in_words(status.rebuild()));
  for (const std::string& line : status.blocked()) fmt::print("Waiting: {}\n", line);
  if (std::ranges::any_of(status.files(), &pb::FileStatus::lost_buckets))
    fmt::print("Waiting: buckets were given up; run lhrsfs fsck --repair\n");
  return Ok{};
}

}  // namespace lhrs

#include "common/command/words.h"

#include <fmt/format.h>

#include "common/addressing/settings.h"
#include "common/base/ids.h"
#include "common/base/units.h"

namespace lhrs {
namespace {

std::string how_to_raise(const pb::VolumeStatus& status) {
  if (status.health() == pb::VolumeStatus::DEGRADED) {
    const bool all_up = std::ranges::all_of(status.nodes(), &pb::NodeStatus::up);
    return all_up ? "That rises again as buckets are rebuilt."
                  : "Starting the nodes that are down raises that.";
  }
  const uint32_t next = status.tolerates() + 1;
  if (next > most_parity(status.settings())) return "Its code and scheme allow no more.";
  const uint32_t needed = status.settings().group_size() + next;
  const std::string nodes = counted(needed - std::min(needed, status.domains()), "more node");
  if (status.files(raw(FileId::kBlocks)).intended_parity() >= next) {
    return status.domains() < needed ? "To raise that, add " + nodes + "."
                                     : "That rises as the groups gain their next parity bucket.";
  }
  return fmt::format("To raise that, {}run lhrsfs tune --parity {} MOUNTPOINT.",
                     status.domains() < needed ? "add " + nodes + " and " : "", next);
}

}  // namespace

const char* health_of(const pb::VolumeStatus& status) {
  if (status.health() == pb::VolumeStatus::OK) return "ok";
  return status.health() == pb::VolumeStatus::DEGRADED ? "degraded" : "unavailable";
}

std::string tolerance_in_words(const pb::VolumeStatus& status) {
  std::string words;
  if (!status.awaited_nodes().empty()) {
    words = fmt::format(
        "Some data is unavailable until node {} is back, or --rebuild-after has passed.",
        fmt::join(status.awaited_nodes(), " and node "));
  } else if (status.health() == pb::VolumeStatus::UNAVAILABLE) {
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

const char* state_of(const pb::NodeStatus& node) {
  if (!node.up()) return node.disk_hangs() ? "hung" : "down";
  if (node.info().draining()) return "drain";
  if (node.full()) return "full";
  return node.slow() ? "slow" : "up";
}

std::vector<const pb::NodeStatus*> nodes_to_show(const pb::VolumeStatus& status, size_t most) {
  std::vector<const pb::NodeStatus*> nodes(status.nodes().pointer_begin(),
                                           status.nodes().pointer_end());
  if (nodes.size() <= most) return nodes;
  std::ranges::sort(nodes, {}, [](const pb::NodeStatus* node) {
    return std::tuple(node->up(), std::string_view(state_of(*node)) == "up", node->info().id());
  });
  nodes.resize(most);
  return nodes;
}

}  // namespace lhrs

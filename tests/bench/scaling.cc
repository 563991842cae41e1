// Prints the table of docs/scaling.md.

#include "tests/sim/scaling.h"

#include <spdlog/spdlog.h>

int main() {
  spdlog::set_level(spdlog::level::err);
  lhrs::sim::GrowingVolume volume;
  fmt::print(
      "nodes buckets parity(least/intended) search(busy/lone) update(busy/lone) forwards "
      "adjustments coordinator(messages/KiB a second) peers(mean/most)\n");
  for (const uint32_t nodes : {10, 30, 100, 300, 1000}) {
    const auto at = volume.grow(nodes, 10 * nodes);
    if (!at) {
      fmt::print(stderr, "{}\n", at.error().message);
      return 1;
    }
    fmt::print("{} {} {}/{} {:.1f}/{:.1f} {:.1f}/{:.1f} {} {:.1f} {:.0f}/{:.0f} {:.0f}/{}\n", nodes,
               at->buckets, at->least_parity, at->intended_parity, at->busy.search, at->lone.search,
               at->busy.update, at->lone.update, at->most_forwards, at->adjustments,
               at->coordinator_messages, at->coordinator_bytes / lhrs::kKiB, at->peers,
               at->most_peers);
    std::fflush(stdout);
  }
}

#include "server/coordinator/status/reliability_estimator.h"

#include "common/addressing/settings.h"
#include "common/planning/reliability.h"
#include "server/coordinator/placement/parity_levels.h"

namespace lhrs {
namespace {

// Until a rebuild has been measured.
constexpr uint64_t kAssumedRebuildRate = 50 * kMiB;
// A smaller rebuild tells more of failing over than of copying.
constexpr uint64_t kBlocksWorthMeasuring = 64;
constexpr Duration kMeasureEvery = 250ms;

}  // namespace

double ReliabilityEstimator::years_to_loss(const pb::Settings& settings, uint32_t parity) const {
  const ClusterMap& map = cluster_.map();
  // The nodes of one domain fail together, and no group has two seats in one.
  std::map<std::string_view, uint64_t> by_domain;
  uint64_t fullest = 0;
  for (const pb::NodeInfo& info : map.node_list().nodes()) {
    uint64_t& bytes = by_domain[info.domain()];
    for (const auto& [group, member] : reports_.node(id_of(info)).members)
      bytes += member.stored_bytes();
    fullest = std::max(fullest, bytes);
  }
  const uint64_t rate =
      map.volume().rebuild_rate() != 0 ? map.volume().rebuild_rate() : kAssumedRebuildRate;
  const double seconds = settings.rebuild_after_ms() / 1e3 + static_cast<double>(fullest) / rate;
  uint64_t groups = 0;
  for (const pb::FileState& file : map.volume().files())
    groups += divide_up(file.buckets(), settings.group_size());
  return lhrs::years_to_loss(
      {static_cast<uint32_t>(by_domain.size()), scheme_.groups_at_risk(groups),
       settings.group_size(), kHoursPerYear / node_failure_rate(settings), seconds / 3600},
      parity);
}

uint32_t ReliabilityEstimator::level_for_target(const pb::Settings& settings) const {
  if (settings.target_mttf_years() <= 0) return 0;
  uint32_t level = settings.parity();
  while (level < settings.max_parity() &&
         years_to_loss(settings, level) < settings.target_mttf_years())
    ++level;
  return level;
}

Task<> ReliabilityEstimator::run() {
  const ClusterMap& map = cluster_.map();
  uint64_t rebuilt = 0;
  Duration rebuilding{};
  for (;;) {
    const uint64_t before = reports_.fetched_bytes();
    const bool rebuilds = groups_.work_left().rebuilds > 0;
    co_await runtime_.sleep(kMeasureEvery);
    const uint64_t bytes = reports_.fetched_bytes() - before;
    const uint64_t rate = bytes * (1s / kMeasureEvery);
    bytes_per_second_ = bytes_per_second_ == 0 ? rate : (7 * bytes_per_second_ + rate) / 8;
    const WorkLeft left = groups_.work_left();
    if (rebuilds || left.rebuilds > 0) {
      rebuilt += bytes;
      if (bytes > 0) rebuilding += kMeasureEvery;
    }
    if (left.rebuilds + left.moves + left.failovers == 0) {
      fetched_before_ = reports_.fetched_bytes();
      bytes_per_second_ = 0;
      if (rebuilt >= kBlocksWorthMeasuring * map.settings().block_size()) {
        co_await cluster_.commit({}, [&](pb::Volume& volume) {
          volume.set_rebuild_rate(rebuilt * 1000 / to_milliseconds(rebuilding));
        });
      }
      rebuilt = 0;
      rebuilding = {};
    }
    if (level_for_target(map.settings()) > map.volume().level()) {
      co_await cluster_.commit({}, [this](pb::Volume& volume) {
        volume.set_level(std::max(volume.level(), level_for_target(volume.settings())));
      });
    }
  }
}

}  // namespace lhrs

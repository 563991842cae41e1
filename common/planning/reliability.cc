#include "common/planning/reliability.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "common/planning/binomial.h"

namespace lhrs {
namespace {

// In doubles, so that no sum of a caller's counts can wrap.
struct Layout {
  Layout(const Fleet& fleet, uint32_t parity)
      : seats(std::max<double>(fleet.group_size, 1) + parity),
        nodes(std::max<double>(fleet.nodes, seats)),
        groups(std::max<double>(fleet.groups, 1)) {}

  double seats;
  double nodes;
  double groups;
};

// A time that was measured may be zero, or not a number.
double bounded_hours(double hours) {
  constexpr double kShortest = 1e-9;
  constexpr double kLongest = 1e15;
  return hours > kShortest ? std::min(hours, kLongest) : kShortest;
}

// Until more than `tolerated` of `nodes` are down at once. It may be infinite.
double years_to_exceed(const Fleet& fleet, double nodes, uint32_t tolerated) {
  const double lifetime = bounded_hours(fleet.node_mttf_hours);
  const double repair = bounded_hours(fleet.repair_hours);
  double total = 0;
  double step = 0;  // the mean time from `down` nodes down to one more
  for (uint64_t down = 0; down <= tolerated; ++down) {
    step = (1 + down * step / repair) * lifetime / (nodes - down);
    total += step;
  }
  return total / kHoursPerYear;
}

// Data is lost when a set of parity + 1 nodes that some group holds is down, and a set that several
// groups hold fails only once. This is the expected number of such sets, in units of one group's.
double distinct_groups(const Layout& layout, uint32_t parity) {
  double held = 1;  // the chance that a given group holds a given set
  for (uint64_t taken = 0; taken <= parity; ++taken)
    held *= (layout.seats - taken) / (layout.nodes - taken);
  if (!std::isnormal(held)) return layout.groups;
  return -std::expm1(layout.groups * std::log1p(-held)) / held;
}

// The chance that a group has more than `parity` of its seats among `failed` nodes.
double chance_of_loss(const Layout& layout, uint32_t parity, double failed) {
  std::vector<double> by_hits(size_t{parity} + 2);
  by_hits[0] = 1;
  for (uint64_t seated = 0; seated < layout.seats; ++seated) {
    for (size_t hits = size_t{parity} + 1; hits-- > 0;) {
      const double hit = std::clamp((failed - hits) / (layout.nodes - seated), 0.0, 1.0);
      by_hits[hits + 1] += by_hits[hits] * hit;
      by_hits[hits] *= 1 - hit;
    }
  }
  return by_hits.back();
}

// 1 - loss would round a small loss away before the power makes it count.
double none_lost(double loss, double groups) {
  return loss >= 1 ? 0 : std::exp(groups * std::log1p(-loss));
}

double group_loss(const Layout& layout, uint32_t parity, double risk) {
  const std::vector<double> chances = binomial_chances(static_cast<uint32_t>(layout.seats), risk);
  return std::accumulate(chances.begin() + parity + 1, chances.end(), 0.0);
}

}  // namespace

double years_to_loss(const Fleet& fleet, uint32_t parity) {
  const Layout layout(fleet, parity);
  const double by_sets =
      years_to_exceed(fleet, layout.seats, parity) / distinct_groups(layout, parity);
  // Counting sets errs low, since several can fail in one outage. But nothing is lost before
  // parity + 1 nodes are down, and that time is exact once every set is held.
  const double by_nodes = years_to_exceed(fleet, layout.nodes, parity);
  return std::min(std::max(by_sets, by_nodes), kLongestYears);
}

double group_years_to_loss(const Fleet& fleet, uint32_t parity) {
  return unshared_years_to_loss(fleet, parity, 0);
}

double unshared_years_to_loss(const Fleet& fleet, uint32_t parity, uint64_t data_buckets) {
  const double groups = std::max(1.0, data_buckets / std::max<double>(fleet.group_size, 1));
  return std::min(years_to_exceed(fleet, Layout(fleet, parity).seats, parity) / groups,
                  kLongestYears);
}

double survival(const Fleet& fleet, uint32_t parity, double risk) {
  constexpr double kNegligible = 1e-300;
  const Layout layout(fleet, parity);
  const std::vector<double> chances = binomial_chances(static_cast<uint32_t>(layout.nodes), risk);
  double total = 0;
  // Once the number of failed nodes is given, groups that were placed at random are independent.
  for (size_t failed = 0; failed < chances.size(); ++failed) {
    if (chances[failed] < kNegligible) continue;
    total += chances[failed] * none_lost(chance_of_loss(layout, parity, failed), layout.groups);
  }
  return std::min(total, 1.0);
}

double group_survival(const Fleet& fleet, uint32_t parity, double risk) {
  return none_lost(group_loss(Layout(fleet, parity), parity, risk), 1);
}

double unshared_survival(const Fleet& fleet, uint32_t parity, double risk) {
  const Layout layout(fleet, parity);
  return none_lost(group_loss(layout, parity, risk), layout.groups);
}

}  // namespace lhrs

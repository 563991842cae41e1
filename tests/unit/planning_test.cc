#include <fmt/format.h>
#include <gtest/gtest.h>

#include <cmath>
#include <numeric>
#include <random>

#include "common/planning/read_time.h"
#include "common/planning/sizing.h"
#include "tests/unit/vectors.h"

namespace lhrs {
namespace {

// The vectors have ten digits.
void expect_ratio_near_one(double actual, double expected, double tolerance = 1e-9) {
  EXPECT_NEAR(actual / expected, 1, tolerance) << actual << " against " << expected;
}

// Plays failures out on seated groups, with none of the model's formulas. It avoids the standard
// distributions, whose results differ between libraries.
class FleetTrials {
 public:
  FleetTrials(const Fleet& fleet, uint32_t parity) : fleet_(fleet), parity_(parity) {}

  double years_until_loss() {
    seat_groups();
    std::vector<uint32_t> nodes = all_nodes();  // those that are down come first
    uint32_t down = 0;
    for (double hours = 0;;) {
      const double failures = (fleet_.nodes - down) / fleet_.node_mttf_hours;
      const double events = failures + down / fleet_.repair_hours;
      hours -= std::log(1 - uniform()) / events;
      if (uniform() * events < failures) {
        std::swap(nodes[down], nodes[down + below(fleet_.nodes - down)]);
        if (!survives_loss_of(nodes[down++])) return hours / 8760;
      } else {
        const uint32_t repaired = below(down--);
        for (const uint32_t group : groups_on_[nodes[repaired]]) --missing_[group];
        std::swap(nodes[repaired], nodes[down]);
      }
    }
  }

  bool survives_event(double risk) {
    seat_groups();
    for (uint32_t node = 0; node < fleet_.nodes; ++node) {
      if (uniform() < risk && !survives_loss_of(node)) return false;
    }
    return true;
  }

 private:
  double uniform() { return static_cast<double>(random_() >> 11) * 0x1p-53; }
  uint32_t below(uint32_t bound) { return static_cast<uint32_t>(uniform() * bound); }

  std::vector<uint32_t> all_nodes() const {
    std::vector<uint32_t> nodes(fleet_.nodes);
    std::iota(nodes.begin(), nodes.end(), 0);
    return nodes;
  }

  void seat_groups() {
    groups_on_.resize(fleet_.nodes);
    for (auto& groups : groups_on_) groups.clear();
    missing_.assign(fleet_.groups, 0);
    std::vector<uint32_t> nodes = all_nodes();
    for (uint32_t group = 0; group < fleet_.groups; ++group) {
      for (uint32_t seat = 0; seat < fleet_.group_size + parity_; ++seat) {
        std::swap(nodes[seat], nodes[seat + below(fleet_.nodes - seat)]);
        groups_on_[nodes[seat]].push_back(group);
      }
    }
  }

  bool survives_loss_of(uint32_t node) {
    for (const uint32_t group : groups_on_[node]) {
      if (++missing_[group] > parity_) return false;
    }
    return true;
  }

  Fleet fleet_;
  uint32_t parity_;
  std::mt19937_64 random_{1};
  std::vector<std::vector<uint32_t>> groups_on_;
  std::vector<uint32_t> missing_;
};

TEST(Reliability, TimesToLossAreThoseOfThePaper) {
  for (const Row& row : vectors("mttf")) {
    const uint32_t parity = number(row[3]);
    Fleet fleet{0, 1, number(row[2]), 8760 / std::stod(row[0]), 1 / std::stod(row[1])};
    expect_ratio_near_one(unshared_years_to_loss(fleet, parity, 1000), std::stod(row[5]));
    expect_ratio_near_one(group_years_to_loss(fleet, parity), std::stod(row[6]));
    // The printed table has a year of 8550 hours.
    fleet.node_mttf_hours = 8550 / std::stod(row[0]);
    expect_ratio_near_one(unshared_years_to_loss(fleet, parity, 1000) * 8760 / 8550,
                          std::stod(row[4]));
  }
}

TEST(Reliability, SurvivalIsThatOfThePaper) {
  for (const Row& row : vectors("survival")) {
    const Fleet fleet{0, number(row[3]), number(row[1]), 1, 1};
    const uint32_t parity = number(row[2]);
    const double risk = std::stod(row[0]);
    EXPECT_NEAR(group_survival(fleet, parity, risk), std::stod(row[4]), 1e-12);
    expect_ratio_near_one(unshared_survival(fleet, parity, risk), std::stod(row[5]));
    // On just enough nodes, all groups stand or fall together.
    EXPECT_NEAR(survival(fleet, parity, risk), std::stod(row[4]), 1e-12);
  }
}

TEST(Reliability, GroupsActAsOneOnFewNodesAndAsManyOnVeryMany) {
  for (const Row& row : vectors("mttf")) {
    const uint32_t size = number(row[2]);
    const uint32_t parity = number(row[3]);
    const auto years_on = [&](uint32_t nodes) {
      return years_to_loss({nodes, 250, size, 8760 / std::stod(row[0]), 1 / std::stod(row[1])},
                           parity);
    };
    expect_ratio_near_one(years_on(size + parity), std::stod(row[6]));
    expect_ratio_near_one(years_on(1), std::stod(row[6]));
    expect_ratio_near_one(years_on(UINT32_MAX), std::stod(row[6]) / 250, 1e-5);
  }
}

TEST(Reliability, TimesToLossOnSharedNodesAgreeWithMonteCarlo) {
  constexpr int kTrials = 4000;  // a standard error of 1.6%
  // Nodes fail far more often than real ones, or a trial would take too long.
  const std::vector<std::pair<Fleet, uint32_t>> cases{
      {{6, 50, 4, 50, 1}, 2},    {{12, 3, 4, 500, 1}, 1},    {{30, 20, 4, 1000, 1}, 1},
      {{20, 30, 4, 150, 1}, 2},  {{10, 100, 4, 100, 1}, 2},  {{16, 40, 8, 60, 1}, 3},
      {{200, 10, 4, 300, 1}, 1}, {{100, 200, 2, 2000, 1}, 1}};
  for (const auto& [fleet, parity] : cases) {
    FleetTrials trials(fleet, parity);
    double mean = 0;
    for (int trial = 0; trial < kTrials; ++trial) mean += trials.years_until_loss() / kTrials;
    const double ratio = years_to_loss(fleet, parity) / mean;
    fmt::print("{} nodes, {} groups of {} + {}: model / trials {:.3f}, unshared / trials {:.3f}\n",
               fleet.nodes, fleet.groups, fleet.group_size, parity, ratio,
               group_years_to_loss(fleet, parity) / fleet.groups / mean);
    // The model may err on the safe side by more than on the other.
    EXPECT_GT(ratio, 0.88);
    EXPECT_LT(ratio, 1.05);
  }
}

TEST(Reliability, SurvivalOnSharedNodesAgreesWithMonteCarlo) {
  constexpr int kTrials = 10000;  // a standard error of 0.005 at most
  for (const Fleet& fleet : {Fleet{8, 20, 4}, Fleet{30, 20, 4}, Fleet{100, 10, 8}}) {
    FleetTrials trials(fleet, 2);
    double share = 0;
    for (int trial = 0; trial < kTrials; ++trial) share += trials.survives_event(0.1) ? 1 : 0;
    fmt::print("{} nodes: model {:.4f}, trials {:.4f}\n", fleet.nodes, survival(fleet, 2, 0.1),
               share / kTrials);
    EXPECT_NEAR(survival(fleet, 2, 0.1), share / kTrials, 0.015);
  }
}

TEST(Reliability, AnyFleetHasAFiniteTimeThatMoreGroupsDoNotRaise) {
  const std::vector<double> times{0, -1, 1e-300, 4, 43800, 1e300, HUGE_VAL, std::nan("")};
  for (const uint32_t nodes : {0U, 7U, 1000U, UINT32_MAX}) {
    for (const uint32_t parity : {0, 1, 3, 16, 200}) {
      for (size_t pair = 0; pair < times.size() * times.size(); ++pair) {
        double before = kLongestYears;
        for (const uint64_t groups : {0UL, 1UL, 2UL, 1000000UL, UINT64_MAX}) {
          const double years = years_to_loss(
              {nodes, groups, 4, times[pair / times.size()], times[pair % times.size()]}, parity);
          ASSERT_GT(years, 0);
          ASSERT_LE(years, before);
          before = years;
        }
      }
    }
  }
}

TEST(ReadTime, OrderStatisticsAreThoseOfThePaper) {
  for (const Row& row : vectors("order_statistics")) {
    const Row scale = split(row[4] + "/1", '/');
    const double mean = order_statistics({1, 10}, number(row[2]))[number(row[3]) - 1];
    EXPECT_NEAR(mean * number(scale[0]) / number(scale[1]), std::stod(row[5]), 1e-9);
  }
}

TEST(ReadTime, TheBestSplitIsThatOfThePaper) {
  for (const Row& row : vectors("k_min")) {
    const ReadSplits splits = read_splits({1, 5}, number(row[0]));
    const uint32_t data = number(row[1]);
    EXPECT_NEAR(splits.times[data - 1], std::stod(row[2]), 1e-9);
    EXPECT_EQ(splits.best_data_nodes == data, row[3] == "1");
  }
}

TEST(Sizing, SpaceIsAsInThePaper) {
  EXPECT_EQ(parity_overhead(8, 1), 0.125);
  EXPECT_EQ(parity_overhead(8, 2), 0.25);
  EXPECT_EQ(usable_bytes(6 * kGiB, 4, 2), 4 * kGiB);
  EXPECT_EQ(data_buckets_for(80 * kGiB, kGiB, 4), 100);
  EXPECT_EQ(data_buckets_for(1, kGiB, 4), 4);
  EXPECT_EQ(data_bytes_in(UINT32_MAX, UINT64_MAX), UINT64_MAX);
}

TEST(Sizing, ARiseIsCompleteWhenTheLastGroupOfAGrowingFileHasIt) {
  for (const uint32_t size : {1, 4, 8}) {
    for (const uint32_t step : {2, 5, 16}) {
      const auto schedule = AvailabilitySchedule::powers(1, step, 3);
      const auto weakest = [&](uint32_t buckets) {
        uint32_t level = UINT32_MAX;
        for (uint32_t group = 0; group * size < buckets; ++group)
          level = std::min(level, schedule.group_level(group, size, size, buckets));
        return level;
      };
      const std::vector<ParityRise> rises = parity_rises(schedule, size);
      ASSERT_EQ(rises.size(), 2);
      EXPECT_EQ(rises[1].from_buckets, step * step);
      for (const ParityRise& rise : rises) {
        EXPECT_GE(weakest(rise.complete_buckets), rise.parity);
        EXPECT_LT(weakest(rise.complete_buckets - 1), rise.parity);
      }
    }
  }
}

TEST(Sizing, ATargetGetsTheLowestLevelThatMeetsIt) {
  for (const double target : {1e-3, 1e2, 1e4, 1e6, 1e30}) {
    for (const uint32_t least : {1, 2}) {
      Fleet fleet{100, 0, 4, kDefaultNodeMttfHours, 4};
      const AvailabilitySchedule schedule = schedule_for_target(fleet, target, least, 4);
      for (fleet.groups = 1; fleet.groups < 2000; ++fleet.groups) {
        uint32_t lowest = least;
        while (lowest < 4 && years_to_loss(fleet, lowest) < target) ++lowest;
        ASSERT_EQ(schedule.intended_level(fleet.groups * 4), lowest);
        ASSERT_EQ(schedule.intended_level(fleet.groups * 4 - 3), lowest);
      }
    }
  }
}

}  // namespace
}  // namespace lhrs

#include "fs/cli/plan.h"

#include <fmt/format.h>

#include <bit>
#include <boost/json.hpp>

#include "common/planning/read_time.h"
#include "common/planning/sizing.h"

namespace lhrs {
namespace {

namespace json = boost::json;

// The seats of the largest group that a volume can have.
constexpr uint32_t kWidestSplit = 48;

struct PlanLevel {
  uint32_t parity;
  double overhead;
  uint64_t stored_bytes;
  uint64_t usable_bytes;
  double years;
  double unshared_years;
  double survival;
  double unshared_survival;
  double read_ms;
};

struct ClusterPlan {
  PlanOptions options;
  Fleet fleet;
  ServiceTime service;
  uint64_t data_bytes;
  uint64_t data_buckets;
  uint32_t wanted_parity;
  uint32_t parity;  // what the nodes allow of that
  std::vector<PlanLevel> levels;
  std::vector<ParityRise> rises;
  ReadSplits splits;

  const PlanLevel& chosen() const { return levels.at(parity - options.parity); }
  uint64_t bytes_in(uint64_t buckets) const { return data_bytes_in(buckets, options.bucket_size); }
  double read_ms(uint32_t asked) const {
    return expected_read_time(service, asked, fleet.group_size);
  }
};

template <class Unit>
double in_units(Duration duration, Unit unit) {
  return std::chrono::duration<double>(duration) / unit;
}

PlanLevel plan_level(const ClusterPlan& plan, uint32_t parity) {
  const Fleet& fleet = plan.fleet;
  const double overhead = parity_overhead(fleet.group_size, parity);
  return {parity,
          overhead,
          plan.data_bytes + static_cast<uint64_t>(overhead * plan.data_bytes),
          usable_bytes(fleet.nodes * plan.options.node_size, fleet.group_size, parity),
          years_to_loss(fleet, parity),
          unshared_years_to_loss(fleet, parity, plan.data_buckets),
          survival(fleet, parity, plan.options.common_cause),
          unshared_survival(fleet, parity, plan.options.common_cause),
          plan.read_ms(fleet.group_size + parity)};
}

ClusterPlan make_plan(const PlanOptions& options) {
  ClusterPlan plan{options};
  const uint32_t size = options.group_size;
  plan.data_buckets = options.data_buckets.value_or(
      data_buckets_for(options.data_bytes, options.bucket_size, size));
  plan.data_bytes = options.data_buckets ? plan.bytes_in(plan.data_buckets) : options.data_bytes;
  plan.fleet = {options.nodes, divide_up(plan.data_buckets, size), size,
                kHoursPerYear / options.failures_a_year, in_units(options.repair_time, 1h)};
  plan.service = {in_units(options.fastest_read, 1ms), in_units(options.slowest_read, 1ms)};
  plan.splits = read_splits(plan.service, std::min(options.nodes, kWidestSplit));

  const AvailabilitySchedule schedule =
      options.target_years
          ? schedule_for_target(plan.fleet, *options.target_years, options.parity,
                                options.max_parity)
          : AvailabilitySchedule::powers(options.parity, options.parity_step, options.max_parity);
  const uint32_t most = std::min(options.max_parity, options.nodes - size);
  plan.wanted_parity = std::min(schedule.intended_level(plan.data_buckets), options.max_parity);
  plan.parity = std::min(plan.wanted_parity, most);
  plan.rises = parity_rises(schedule, size);
  std::erase_if(plan.rises, [&](const ParityRise& rise) {
    return plan.bytes_in(rise.complete_buckets) == UINT64_MAX;
  });
  for (uint32_t parity = options.parity; parity <= most; ++parity)
    plan.levels.push_back(plan_level(plan, parity));
  return plan;
}

std::string years_in_words(double years) {
  if (years >= kLongestYears) return fmt::format("> {:.0e}", kLongestYears);
  return years >= 1e3 && years < 1e6 ? fmt::format("{:.0f}", years) : fmt::format("{:.4g}", years);
}

std::string chance_in_words(double chance) {
  constexpr double kNearlySure = 0.9999999;
  // Rounded up, it would read as a promise.
  return chance > kNearlySure ? fmt::format("> {}", kNearlySure) : fmt::format("{:.7g}", chance);
}

std::vector<std::string> plan_warnings(const ClusterPlan& plan) {
  const PlanOptions& options = plan.options;
  const PlanLevel& level = plan.chosen();
  std::vector<std::string> lines;
  if (plan.parity < plan.wanted_parity) {
    lines.push_back(fmt::format("The nodes allow parity {} where {} is wanted; add {}.",
                                plan.parity, plan.wanted_parity,
                                counted(plan.wanted_parity - plan.parity, "node")));
  }
  if (options.target_years && level.years < *options.target_years) {
    const bool nodes_help = years_to_loss(plan.fleet, plan.wanted_parity) >= *options.target_years;
    lines.push_back(fmt::format("The target of {} years is missed; {}, or repair faster.",
                                years_in_words(*options.target_years),
                                nodes_help ? "add nodes" : "raise --max-parity"));
  }
  for (const ParityRise& rise : plan.rises) {
    if (options.target_years || rise.parity > plan.parity ||
        plan.data_buckets >= rise.complete_buckets)
      continue;
    lines.push_back(
        fmt::format("Some groups lack parity {} until {}; for safety, go by the row above.",
                    rise.parity, format_size(plan.bytes_in(rise.complete_buckets))));
    break;
  }
  if (plan.data_bytes > level.usable_bytes) {
    lines.push_back(fmt::format("The data does not fit in {}; add nodes, or use larger ones.",
                                format_size(level.usable_bytes)));
  }
  if (options.nodes == options.group_size + plan.parity && plan.parity > 0)
    lines.emplace_back("No node is spare, so a repair includes replacing the node; add one.");
  if (!std::has_single_bit(options.group_size) || options.parity == 0)
    lines.emplace_back("A volume needs a group size that is a power of two, and parity from 1 on.");
  return lines;
}

std::vector<std::string> plan_assumptions(const ClusterPlan& plan) {
  return {
      fmt::format("Nodes fail independently, each {:.4g} times in a year of {:.0f} hours.",
                  plan.options.failures_a_year, kHoursPerYear),
      fmt::format(
          "A repair takes {:.4g} h on average, detection included; repairs run in parallel.",
          plan.fleet.repair_hours),
      "Each node is a failure domain, and groups are spread over the nodes at random.",
      fmt::format("A common cause takes each node with a chance of {}, before any repair.",
                  plan.options.common_cause),
      fmt::format("Data buckets of {} are {:.0f}% full; names and record headers are not counted.",
                  format_size(plan.options.bucket_size), 100 * kBucketLoad),
      fmt::format("One node would serve a read in {:.4g} to {:.4g} ms (triangular), and a part of "
                  "it in proportion.",
                  plan.service.fastest, plan.service.slowest),
      "Read times are for a read that is striped evenly; queues and decoding are left out.",
      "Bugs, mistakes and the loss of a site are left out, and outweigh very long times to loss."};
}

json::object level_as_json(const ClusterPlan& plan, const PlanLevel& level) {
  const Fleet& fleet = plan.fleet;
  const uint32_t seats = fleet.group_size + level.parity;
  return {{"parity", level.parity},
          {"overhead", level.overhead},
          {"stored_bytes", level.stored_bytes},
          {"usable_bytes", level.usable_bytes},
          {"mttf_years",
           {{"volume", level.years},
            {"unshared", level.unshared_years},
            {"group", group_years_to_loss(fleet, level.parity)}}},
          {"survival",
           {{"volume", level.survival},
            {"unshared", level.unshared_survival},
            {"group", group_survival(fleet, level.parity, plan.options.common_cause)}}},
          {"read_ms",
           {{"data_only", plan.read_ms(fleet.group_size)},
            {"first_answers", level.read_ms},
            {"spread", expected_read_time(plan.service, seats, seats)}}}};
}

json::object plan_as_json(const ClusterPlan& plan) {
  json::array levels;
  for (const PlanLevel& level : plan.levels) levels.emplace_back(level_as_json(plan, level));
  json::array rises;
  for (const ParityRise& rise : plan.rises) {
    json::object entry{{"parity", rise.parity},
                       {"data_buckets", rise.from_buckets},
                       {"data_bytes", plan.bytes_in(rise.from_buckets)},
                       {"nodes_needed", plan.fleet.group_size + rise.parity}};
    if (!plan.options.target_years) entry["complete_bytes"] = plan.bytes_in(rise.complete_buckets);
    rises.emplace_back(std::move(entry));
  }
  json::object all = level_as_json(plan, plan.chosen());
  all.insert({{"data_bytes", plan.data_bytes},
              {"data_buckets", plan.data_buckets},
              {"groups", plan.fleet.groups},
              {"group_size", plan.fleet.group_size},
              {"nodes", plan.fleet.nodes},
              {"levels", levels},
              {"rises", rises},
              {"best_split",
               {{"data", plan.splits.best_data_nodes},
                {"parity", plan.splits.times.size() - plan.splits.best_data_nodes},
                {"read_ms", json::value_from(plan.splits.times)}}},
              {"warnings", json::value_from(plan_warnings(plan))},
              {"assumptions", json::value_from(plan_assumptions(plan))}});
  if (const auto target = plan.options.target_years)
    all["target"] = {{"years", *target}, {"met", plan.chosen().years >= *target}};
  return all;
}

void print_plan_levels(const ClusterPlan& plan) {
  constexpr std::string_view kLevel =
      "{:>6}  {:>8}  {:>10}  {:>10}  {:>12}  {:>12}  {:>12}  {:>7}\n";
  fmt::print("\n");
  fmt::print(kLevel, "Parity", "Overhead", "Stored", "Usable", "MTTF, years", "if unshared",
             "Survival", "Read ms");
  for (const PlanLevel& level : plan.levels) {
    fmt::print(kLevel, fmt::format("{}{}", level.parity == plan.parity ? "* " : "", level.parity),
               fmt::format("{:.1f}%", 100 * level.overhead), format_size(level.stored_bytes),
               format_size(level.usable_bytes), years_in_words(level.years),
               years_in_words(level.unshared_years), chance_in_words(level.survival),
               fmt::format("{:.4g}", level.read_ms));
  }
  fmt::print(
      "* the level at this size. MTTF: mean time to data loss. Unshared: a node for each bucket.\n"
      "Survival: of the common cause. Read: all of a group are asked, the first {} awaited.\n\n",
      plan.fleet.group_size);
}

void print_plan_rises(const ClusterPlan& plan) {
  for (const ParityRise& rise : plan.rises) {
    fmt::print("Parity rises to {} at {} ({})", rise.parity,
               format_size(plan.bytes_in(rise.from_buckets)),
               counted(rise.from_buckets, "data bucket"));
    if (!plan.options.target_years)
      fmt::print(", in every group by {}", format_size(plan.bytes_in(rise.complete_buckets)));
    const uint32_t needed = plan.fleet.group_size + rise.parity;
    fmt::print("{}.\n", needed > plan.fleet.nodes ? fmt::format(", given {} nodes", needed) : "");
  }
  if (plan.rises.empty()) fmt::print("Parity does not rise as the volume grows.\n");
}

void print_plan(const ClusterPlan& plan) {
  fmt::print("{} of data in {}, in {} of {}, on {} of {}\n", format_size(plan.data_bytes),
             counted(plan.data_buckets, "bucket"), counted(plan.fleet.groups, "group"),
             plan.fleet.group_size, counted(plan.fleet.nodes, "node"),
             format_size(plan.options.node_size));
  print_plan_levels(plan);
  print_plan_rises(plan);
  if (const auto target = plan.options.target_years; target && plan.chosen().years >= *target)
    fmt::print("Parity {} meets the target of {} years.\n", plan.parity, years_in_words(*target));
  const auto& [times, best] = plan.splits;
  fmt::print("A read from a group's data buckets alone takes {:.4g} ms.\n",
             plan.read_ms(plan.fleet.group_size));
  fmt::print("The fastest split of {} is {} data + {} parity, at {:.4g} ms.\n",
             counted(times.size(), "node"), best, times.size() - best, times[best - 1]);
  for (const std::string& line : plan_warnings(plan)) fmt::print("Warning: {}\n", line);
  fmt::print("\nAssumptions:\n");
  for (const std::string& line : plan_assumptions(plan)) fmt::print("- {}\n", line);
}

}  // namespace

Status show_plan(const PlanOptions& options) {
  const ClusterPlan plan = make_plan(options);
  if (options.json) {
    fmt::print("{}\n", json::serialize(plan_as_json(plan)));
  } else {
    print_plan(plan);
  }
  return Ok{};
}

}  // namespace lhrs

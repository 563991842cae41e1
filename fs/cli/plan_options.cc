#include <fmt/format.h>

#include <charconv>

#include "common/addressing/settings.h"
#include "common/command/options.h"
#include "common/planning/sizing.h"
#include "fs/cli/plan.h"

namespace lhrs {
namespace {

constexpr uint32_t kUsualPlannedNodes = 12;
constexpr uint32_t kMostPlannedNodes = 100'000;
constexpr uint32_t kMostPlannedBuckets = 1'000'000'000;
constexpr uint32_t kLargestPlannedGroup = 32;
constexpr uint32_t kMostPlannedParity = 16;
// With the most parity, it still fits in 64 bits.
constexpr uint64_t kMostPlannedData = 512 * kMiB * kGiB;

// Adds flags whose values must lie in a range.
class PlanFlags {
 public:
  PlanFlags(CLI::App& command, std::string group) : command_(command), group_(std::move(group)) {}

  template <class Field>
  CLI::Option* count(const std::string& flag, Field& field, uint32_t least, uint32_t most,
                     const std::string& help) {
    return number(flag, "N", field, least, most, "whole number", help);
  }

  template <class Field>
  void real(const std::string& flag, const std::string& type, Field& field, double least,
            double most, const std::string& help) {
    number(flag, type, field, least, most, "number", help);
  }

  CLI::Option* size(const std::string& flag, uint64_t& field, const std::string& help) {
    return add(flag, "SIZE", help, [&field](const std::string& text) -> Status {
      LET(field, parse_size(text));
      if (field == 0) return invalid("a size of 0 is too small; use 1G, for example");
      return Ok{};
    });
  }

  void time(const std::string& flag, Duration& field, const std::string& help) {
    add(flag, "TIME", help, [&field](const std::string& text) -> Status {
      LET(field, parse_duration(text));
      if (field == 0s) return invalid("a time of 0 is too short; use 1ms or 1h, for example");
      return Ok{};
    });
  }

 private:
  template <class Field, class T>
  CLI::Option* number(const std::string& flag, const std::string& type, Field& field, T least,
                      T most, const char* noun, const std::string& help) {
    return add(flag, type, help, [&field, least, most, noun](std::string_view text) -> Status {
      T value = 0;
      const auto [rest, problem] = std::from_chars(text.begin(), text.end(), value);
      // Written so that NaN fails.
      if (problem == std::errc() && rest == text.end() && value >= least && value <= most) {
        field = value;
        return Ok{};
      }
      return invalid(fmt::format("{} is not possible; use a {} from {} to {}", quote(text), noun,
                                 least, most));
    });
  }

  CLI::Option* add(const std::string& flag, const std::string& type, const std::string& help,
                   std::function<Status(const std::string&)> take) {
    const auto convert = [flag, take = std::move(take)](const std::string& text) {
      if (const Status taken = take(text); !taken)
        throw CLI::ValidationError(flag, taken.error().message);
    };
    return command_.add_option_function<std::string>(flag, convert, help)
        ->type_name(type)
        ->group(group_);
  }

  CLI::App& command_;
  std::string group_;
};

// Fills in what depends on other flags, and checks the flags against each other.
Status settle_plan(PlanOptions& options) {
  options.max_parity = std::max(options.max_parity, options.parity);
  if (options.nodes == 0)
    options.nodes = std::max(kUsualPlannedNodes, options.group_size + options.max_parity + 1);
  if (const uint32_t needed = options.group_size + options.parity; options.nodes < needed) {
    return invalid(fmt::format(
        "too few nodes: {} data and {} parity buckets a group need {}, not {}; raise --nodes, or "
        "lower --group-size or --parity",
        options.group_size, options.parity, needed, options.nodes));
  }
  if (options.node_size > UINT64_MAX / options.nodes)
    return invalid("the nodes hold 16 EiB or more; lower --nodes or --node-size");
  if (options.data_buckets) {
    if (data_bytes_in(*options.data_buckets, options.bucket_size) > kMostPlannedData)
      return invalid("the buckets hold more than 512 PiB; lower --data-buckets or --bucket-size");
  } else if (options.data_bytes > kMostPlannedData) {
    return invalid("--data is more than 512 PiB; use less");
  } else if (data_buckets_for(options.data_bytes, options.bucket_size, 1) > kMostPlannedBuckets) {
    return invalid("the data needs more than a billion buckets; raise --bucket-size");
  }
  if (options.fastest_read > options.slowest_read)
    return invalid("--fastest-read is above --slowest-read; lower the first, or raise the second");
  return Ok{};
}

void add_planned_settings(CLI::App& command, PlanOptions& options) {
  const pb::Settings usual = default_settings();
  options.group_size = usual.group_size();
  options.parity = usual.parity();
  options.parity_step = usual.parity_step();
  options.max_parity = usual.max_parity();
  options.bucket_size = usual.bucket_size();
  PlanFlags flags(command, "Settings");
  flags.count("--group-size", options.group_size, 1, kLargestPlannedGroup,
              "Data buckets a group (4)");
  flags.count("--parity", options.parity, 0, kMostPlannedParity,
              "The least number of parity buckets a group (1)");
  flags.count("--parity-step", options.parity_step, 2, kMostPlannedBuckets,
              "One more parity from N, N^2, ... data buckets (16)");
  flags.count("--max-parity", options.max_parity, 0, kMostPlannedParity,
              "Where that growth stops (3)");
  flags.real("--target-mttf", "YEARS", options.target_years, 1e-6, 1e50,
             "Choose the parity that reaches this, in place of the steps");
  flags.size("--bucket-size", options.bucket_size, "A data bucket above this overflows (1G)");
}

}  // namespace

void add_plan_options(CLI::App& command, PlanOptions& options) {
  command.add_flag("--json", options.json, "Print JSON");
  PlanFlags cluster(command, "Cluster");
  CLI::Option* data = cluster.size("--data", options.data_bytes, "The size of the data (1T)");
  cluster
      .count("--data-buckets", options.data_buckets, 1, kMostPlannedBuckets,
             "The same, as a number of data buckets")
      ->excludes(data);
  cluster.count("--nodes", options.nodes, 1, kMostPlannedNodes,
                "How many nodes (12, or a group and a spare if that is more)");
  cluster.size("--node-size", options.node_size, "The space of one node (4T)");
  add_planned_settings(command, options);
  PlanFlags assumed(command, "Assumptions");
  assumed.real("--failure-rate", "RATE", options.failures_a_year, 1e-6, 1e6,
               "How often a node fails in a year (0.2)");
  assumed.time("--repair-time", options.repair_time,
               "From a node's failure until its buckets are rebuilt (4h)");
  assumed.real("--common-cause", "CHANCE", options.common_cause, 1e-9, 0.999,
               "That one event, such as a power cut, takes a given node (0.01)");
  assumed.time("--fastest-read", options.fastest_read, "One node's least time for a read (1ms)");
  assumed.time("--slowest-read", options.slowest_read, "One node's most time for a read (5ms)");
  command.callback([&options] {
    if (const Status settled = settle_plan(options); !settled)
      throw CLI::ValidationError(settled.error().message);
  });
}

}  // namespace lhrs

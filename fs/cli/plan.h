#pragma once

#include <optional>

#include "common/base/bytes.h"
#include "common/base/units.h"
#include "common/planning/reliability.h"

namespace CLI {
class App;
}

namespace lhrs {

// Unlike a volume's settings, these allow a parity of 0 and any group size, as the papers do.
struct PlanOptions {
  uint64_t data_bytes = kKiB * kGiB;
  std::optional<uint32_t> data_buckets;
  uint32_t nodes = 0;  // if left out, parsing picks enough
  uint64_t node_size = 4 * kKiB * kGiB;
  // add_plan_options() gives these five the defaults of a volume.
  uint32_t group_size = 0;
  uint32_t parity = 0;
  uint32_t parity_step = 0;
  uint32_t max_parity = 0;
  uint64_t bucket_size = 0;
  std::optional<double> target_years;
  double failures_a_year = kHoursPerYear / kDefaultNodeMttfHours;
  Duration repair_time = 4h;
  double common_cause = 0.01;
  Duration fastest_read = 1ms;
  Duration slowest_read = 5ms;
  bool json = false;
};

// `options` must outlive `command`. What makes no plan is refused as wrong usage.
void add_plan_options(CLI::App& command, PlanOptions& options);
Status show_plan(const PlanOptions& options);

}  // namespace lhrs

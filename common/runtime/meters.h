#pragma once

#include <algorithm>
#include <array>
#include <map>
#include <string_view>

#include "common/base/units.h"

namespace lhrs {

struct Latencies {
  static constexpr std::array<Duration, 16> kBounds{50us, 100us,  250us, 500us, 1ms,   2500us,
                                                    5ms,  10ms,   25ms,  50ms,  100ms, 250ms,
                                                    1s,   2500ms, 10s,   30s};

  void add(Duration time) {
    ++counts.at(std::ranges::lower_bound(kBounds, time) - kBounds.begin());
    total += time;
  }

  std::array<uint64_t, kBounds.size() + 1> counts{};
  std::chrono::duration<double> total{};
};

// What one process has done since it started. docs/monitoring.md says what each figure counts.
struct Meters {
  std::map<std::string_view, Latencies> latencies;  // by operation; the names are literals
  uint64_t read_bytes = 0;
  uint64_t written_bytes = 0;
  uint64_t forwards = 0;
  uint64_t degraded_reads = 0;
  uint64_t repaired_records = 0;
  uint64_t retries = 0;
  uint64_t hedges = 0;
  uint64_t failed_calls = 0;
  uint64_t recalls = 0;
  uint64_t dropped_operations = 0;
  uint64_t refused_connections = 0;
  uint64_t refused_requests = 0;
};

}  // namespace lhrs

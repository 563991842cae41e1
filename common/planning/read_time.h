#pragma once

#include <cstdint>
#include <vector>

// How long a read takes that is spread over several nodes, after Xu and Bruck, "Improving the
// Performance of Data Servers Using Array Codes", sections 2 and 3.
namespace lhrs {

// One node's time for the whole read: symmetric and triangular between these bounds, in any unit.
// A part of the read takes that part of the time.
struct ServiceTime {
  double fastest;
  double slowest;
};

// The mean time until the first, the second, ... and the last of `asked` nodes has answered.
std::vector<double> order_statistics(const ServiceTime& time, uint32_t asked);
// Each of `asked` nodes sends one part in `needed`, and the first `needed` answers make the whole.
double expected_read_time(const ServiceTime& time, uint32_t asked, uint32_t needed);

struct ReadSplits {
  // The mean time with 1, 2, ... data nodes, when the rest hold parity and all are asked.
  std::vector<double> times;
  uint32_t best_data_nodes;
};
// `nodes` is at least 1.
ReadSplits read_splits(const ServiceTime& time, uint32_t nodes);

}  // namespace lhrs

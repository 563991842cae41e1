#include "common/planning/read_time.h"

#include <algorithm>

#include "common/planning/binomial.h"

namespace lhrs {

std::vector<double> order_statistics(const ServiceTime& time, uint32_t asked) {
  // A mean is the integral of the chance to be waiting still. Simpson's rule gives nine digits for
  // up to 64 nodes; the steps are a multiple of four, so that the triangle's peak ends a panel.
  constexpr uint32_t kSteps = 2000;
  const double unit = (time.slowest - time.fastest) / kSteps / 3;
  // At the first point every answer is outstanding, and at the last none is.
  std::vector<double> means(asked, time.fastest + unit);
  for (uint32_t step = 1; step < kSteps; ++step) {
    const double at = static_cast<double>(step) / kSteps;
    const double answered = at <= 0.5 ? 2 * at * at : 1 - 2 * (1 - at) * (1 - at);
    const std::vector<double> chances = binomial_chances(asked, answered);
    double waiting = 0;
    for (uint32_t answers = 0; answers < asked; ++answers) {
      waiting += chances[answers];
      means[answers] += (step % 2 == 1 ? 4 : 2) * unit * waiting;
    }
  }
  return means;
}

double expected_read_time(const ServiceTime& time, uint32_t asked, uint32_t needed) {
  return order_statistics(time, asked).at(needed - 1) / needed;
}

ReadSplits read_splits(const ServiceTime& time, uint32_t nodes) {
  std::vector<double> times = order_statistics(time, nodes);
  for (uint32_t data = 1; data <= nodes; ++data) times[data - 1] /= data;
  const auto best = static_cast<uint32_t>(std::ranges::min_element(times) - times.begin()) + 1;
  return {std::move(times), best};
}

}  // namespace lhrs

#include "common/planning/binomial.h"

#include <algorithm>
#include <numeric>

namespace lhrs {

std::vector<double> binomial_chances(uint32_t trials, double chance) {
  // Outwards from the likeliest count the terms only fall, so none overflows.
  const auto likeliest = static_cast<uint32_t>(std::min<double>(trials, (trials + 1.0) * chance));
  const double odds = chance / (1 - chance);
  std::vector<double> chances(size_t{trials} + 1);
  chances[likeliest] = 1;
  for (uint32_t count = likeliest; count < trials; ++count)
    chances[count + 1] = chances[count] * odds * (trials - count) / (count + 1);
  for (uint32_t count = likeliest; count > 0; --count)
    chances[count - 1] = chances[count] / odds * count / (trials - count + 1);
  const double total = std::accumulate(chances.begin(), chances.end(), 0.0);
  for (double& each : chances) each /= total;
  return chances;
}

}  // namespace lhrs

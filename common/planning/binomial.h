#pragma once

#include <cstdint>
#include <vector>

namespace lhrs {

// The chances of 0 to `trials` successes. `chance` lies strictly between 0 and 1.
std::vector<double> binomial_chances(uint32_t trials, double chance);

}  // namespace lhrs

#pragma once

#include "server/coordinator/placement/round.h"

namespace lhrs {

// These bring a group to the parity that parity_levels.h gives it. Each amends the plan for the
// group of `view`, and returns whether it did.

// One seat at a time, as a learner.
bool add_parity(Round& round, const pb::View& view, ViewPlan& plan);
// Only while the seats that stay are in sync.
bool drop_parity(const Round& round, const pb::View& view, ViewPlan& plan);

}  // namespace lhrs

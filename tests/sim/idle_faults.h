#pragma once

#include "tests/sim/cluster.h"

namespace lhrs::sim {

// One fault more than the volume tolerates, while no user writes. The volume must keep all that
// is left of it. It starts healthy and without work, and ends so.
Status run_idle_faults(Cluster& cluster);

}  // namespace lhrs::sim

#pragma once

#include "tests/sim/cluster.h"

namespace lhrs::sim {

// One fault more than the volume tolerates, which it survives as long as no user writes. It starts
// from a healthy volume without work, and leaves one.
Status run_idle_faults(Cluster& cluster);

}  // namespace lhrs::sim

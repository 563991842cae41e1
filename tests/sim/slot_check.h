#pragma once

#include "server/store/tables.h"

namespace lhrs::sim {

// Every slot of a node's pool that is taken has as many records as it counts, or is being freed.
Status check_slots(const Tables& tables);

}  // namespace lhrs::sim

#pragma once

#include "fs/fsck/inventory.h"

namespace lhrs {

// A line for each file whose last writes only a node had that returned too late. With `forget`, the
// nodes strike them from their lists.
Task<Result<std::vector<std::string>>> find_dropped_writes(Client& client,
                                                           const Inventory& inventory,
                                                           const pb::VolumeStatus& status,
                                                           bool forget);

}  // namespace lhrs

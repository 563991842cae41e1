#pragma once

#include "fs/fsck/inventory.h"
#include "fs/metadata/operation.h"

namespace lhrs {

struct Fault {
  std::string text;
  // The records that show it. A fault that shows twice with the same ones is no passing state.
  std::string evidence;
  // Empty if nothing can mend it. It fails with kConflict if those records have changed.
  std::function<Task<Status>()> mend;
};

// The faults refer to the inventory, which must outlive them.
std::vector<Fault> find_faults(Catalog& catalog, const Inventory& inventory);

}  // namespace lhrs

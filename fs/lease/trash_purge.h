#pragma once

#include "fs/metadata/catalog.h"

namespace lhrs {

// Gives up the names in the trash that expire before this time. It tells of each file that is then
// left to the Reclaimer, and returns how many names there were.
Task<Result<uint64_t>> purge_trash(Catalog& catalog, int64_t before,
                                   std::function<void(InodeId)> on_orphan);

}  // namespace lhrs

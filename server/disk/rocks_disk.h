#pragma once

#include "common/runtime/disk.h"
#include "common/runtime/real/posix.h"
#include "common/runtime/real/real_runtime.h"

namespace lhrs {

// Opens or makes the index in FOLDER/index, with RocksDB, the logs, and the files in FOLDER/slots.
// Throws DiskFailure.
std::unique_ptr<Disk> open_rocks_disk(RealRuntime& runtime, const Path& folder);

}  // namespace lhrs

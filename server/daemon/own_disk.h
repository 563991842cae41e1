#pragma once

#include "common/runtime/real/posix.h"

namespace lhrs {

// Waits while fstab has a filesystem for the folder that is not mounted. A daemon would otherwise
// begin afresh on the disk beneath, and its real folder would be hidden or left unused.
void await_own_disk(const Path& dir);
// Where that filesystem belongs.
std::optional<Path> missing_mount(const Path& dir, const Path& fstab);

}  // namespace lhrs

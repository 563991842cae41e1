#pragma once

#include "common/runtime/real/posix.h"
#include "common/runtime/real/real_runtime.h"
#include "fs/fuse/mount_options.h"
#include "fs/vfs/vfs.h"

namespace lhrs {

// Mounts, calls `on_ready` once the kernel is connected, and serves until the mount is removed or
// the process is told to end.
Task<Status> serve_mount(RealRuntime& runtime, Vfs& vfs, InodeId root, Path mount_point,
                         std::string source, MountOptions options, std::function<void()> on_ready);

}  // namespace lhrs

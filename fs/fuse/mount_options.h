#pragma once

#include <sys/ioctl.h>

#include "common/base/keyring.h"
#include "common/client/hedger.h"
#include "fs/metadata/access_times.h"

namespace lhrs {

// The kernel does not tell a mount that it was remounted, so the mount helper does.
inline constexpr unsigned kRemountedReadOnly = _IO('L', 0xf0);
inline constexpr unsigned kRemountedWritable = _IO('L', 0xf1);

struct MountOptions {
  std::vector<std::string> kernel;  // for libfuse and the kernel
  AccessTimes access_times = AccessTimes::kRelative;
  bool writeback = false;
  bool read_only = false;
  bool remount = false;
  std::string subdir;
  std::string snapshot;
  Duration wait{};  // for a volume that does not answer yet
  std::optional<Duration> io_timeout;
  Hedging hedging = Hedging::kAdaptive;
  std::string secret_file;
  std::optional<Tls> tls;
  std::string http;  // where to serve metrics, if anywhere

  // Comma-separated, as after -o.
  static Result<MountOptions> parse(std::string_view list);
};

}  // namespace lhrs

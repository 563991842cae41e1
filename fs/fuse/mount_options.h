#pragma once

#include "common/base/keyring.h"
#include "common/client/hedger.h"
#include "fs/metadata/access_times.h"

namespace lhrs {

struct MountOptions {
  std::vector<std::string> kernel;  // for libfuse and the kernel
  AccessTimes access_times = AccessTimes::kRelative;
  bool writeback = false;
  std::optional<Duration> io_timeout;
  Hedging hedging = Hedging::kAdaptive;
  std::string secret_file;
  std::optional<Tls> tls;
  std::string http;  // where to serve metrics, if anywhere

  // Comma-separated, as after -o.
  static Result<MountOptions> parse(std::string_view list);
};

}  // namespace lhrs

#pragma once

#include "server/daemon/options.h"

namespace lhrs {

// These run until SIGTERM or SIGINT.
Status run_node(const DaemonOptions& options);
Status run_coordinator(const DaemonOptions& options);

}  // namespace lhrs

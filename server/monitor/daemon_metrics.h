#pragma once

#include "common/base/result.h"
#include "common/runtime/meters.h"
#include "common/web/http_server.h"
#include "proto/wire.pb.h"

namespace lhrs {

Document node_metrics(const Meters& meters);
// Without a status, the coordinator does not speak for the volume.
Document coordinator_metrics(const Meters& meters, const Result<pb::VolumeStatus>& status);

}  // namespace lhrs

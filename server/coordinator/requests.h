#pragma once

#include "common/addressing/cluster_map.h"
#include "common/base/result.h"
#include "proto/wire.pb.h"

namespace lhrs {

// Whether the nodes and their space can meet what the operator asks. A refusal says what is
// missing.
Status check_tuning(const pb::Volume& before, const pb::Volume& after,
                    const pb::VolumeStatus& status);
Status check_drain(const ClusterMap& map, const pb::VolumeStatus& status, NodeId id);

}  // namespace lhrs

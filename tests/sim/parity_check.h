#pragma once

#include "common/addressing/cluster_map.h"
#include "server/store/shard.h"

namespace lhrs::sim {

// Null if the node has none for the group.
using ShardFinder = std::function<const Shard*(uint32_t node, GroupId group)>;

// Encodes all data afresh from the nodes' disks, and compares all parity.
Status check_parity(const ClusterMap& map, const ShardFinder& find);

}  // namespace lhrs::sim

#pragma once

#include "common/addressing/cluster_map.h"

namespace lhrs {

// The nodes for a group that splits off in place, by position: those of its parent, so that no byte
// moves. Only where that would leave a node with much more of the file's parity than another, which
// then serves more reads, do the two swap their seats. So that happens while the file is small.
std::vector<NodeId> nodes_beside(const ClusterMap& map, const pb::View& parent);

}  // namespace lhrs

#pragma once

#include "common/addressing/cluster_map.h"

namespace lhrs {

// How many parity buckets groups are to have.

// No group of the file keeps more.
uint32_t intended_parity(const pb::Volume& volume, FileId file);
// A group gains the intended level when the split pointer reaches it, or at once if that is tuned.
uint32_t wanted_parity(const ClusterMap& map, GroupId group);

// Of the nodes that stay, up or not.
uint32_t count_domains(const ClusterMap& map);
// The largest group size that the volume is on its way to.
uint32_t coming_group_size(const pb::Volume& volume);

}  // namespace lhrs

#pragma once

#include "common/addressing/cluster_map.h"

// With `--bucket-size auto`, the number of nodes bounds a file's buckets from both sides.
namespace lhrs {

// Enough to give every node a seat, and none half as many again as the mean. Splitting empty
// buckets costs nothing, so a volume is that wide from its start.
uint32_t least_buckets(const ClusterMap& map, FileId file);
// The size at which a node has 128 to 256 of the file's seats, if that is above the setting. More
// would spread no better, and slow every failover. `load` is that of the whole file.
uint64_t bucket_size_for(const ClusterMap& map, FileId file, uint64_t load);

}  // namespace lhrs

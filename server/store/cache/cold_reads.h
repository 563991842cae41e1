#pragma once

#include <span>

#include "server/store/shard.h"

// Reads of a shard that leave the node's thread free while the disk works.
namespace lhrs {

// All as of the moment at which it returns.
Task<std::vector<Held>> read_pieces(Shard& shard, std::span<const pb::Piece> pieces);
// Fetches, all at once, the old pages that applying these Δ-records will read.
Task<> prefetch_for(Shard& shard, std::span<const Delta> deltas);

}  // namespace lhrs

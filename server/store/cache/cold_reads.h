#pragma once

#include <span>

#include "server/store/shard.h"

// Reads of a shard that leave the node's thread free while the disk works.
namespace lhrs {

// As Shard::peek and Shard::read, and all as of the moment at which they return.
Task<std::vector<Held>> peek_pieces(const Shard& shard, std::span<const pb::Piece> pieces,
                                    Priority priority);
Task<std::vector<Held>> read_pieces(Shard& shard, std::span<const pb::Piece> pieces,
                                    Priority priority);
// These fetch what the index has on the next ranks, and on the next names' records.
Task<> prefetch_ranks(const Shard& shard, Rank from);
Task<> prefetch_names(const Shard& shard, uint32_t column, std::string from, size_t count);

// Fetches, all at once, the old pages that applying these Δ-records will read.
Task<> prefetch_for(Shard& shard, std::span<const Delta> deltas);

}  // namespace lhrs

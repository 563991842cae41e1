#pragma once

#include "server/group/peers.h"

// Finds the ranks in which a member's column differs from its leader's, by the stamps of the cells.
namespace lhrs {

struct Differences {
  std::vector<Rank> ranks;
  Rank end{};  // where the next slice starts
};

Task<Result<Differences>> compare_slice(Peers& peers, uint32_t column, Rank from);
Task<Result<std::vector<Rank>>> compare_ranks(Peers& peers, uint32_t column,
                                              std::vector<Rank> ranks);
// At a learner: the only ranks that can differ. Nothing if it or the leader has lost track.
Task<Result<std::optional<std::set<Rank>>>> changed_since_departure(Peers& peers, uint32_t column);

// The leader's answers.
Response list_stamps(const Shard& shard, const pb::ListStamps& request);
Response list_changes(const Shard& shard, const pb::ListChanges& request);

}  // namespace lhrs

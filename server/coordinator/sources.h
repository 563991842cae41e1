#pragma once

#include "server/coordinator/quorum.h"

namespace lhrs {

// How the members of a next epoch get to one state: where each column comes from, and what each
// member does to match it.
struct Sources {
  pb::Prepare prepare;                          // without a mode
  std::map<uint32_t, pb::Prepare::Mode> modes;  // by node, for the members that are not absent
};

// A new group starts empty.
Result<Sources> blank_sources(const ClusterMap& map, const pb::View& next);
// The complete members roll forward to the last Δ-record that any of them holds.
Result<Sources> complete_sources(const Quorum& quorum, const Scheme& scheme, const pb::View& next);
// After a loss, each column goes on as the best member that is left has it.
Result<Sources> salvaged_sources(const ClusterMap& map, const Quorum& quorum, const Scheme& scheme,
                                 const pb::View& next);
// The node whose copy of the column that would be. None if no copy is of use.
std::optional<uint32_t> best_copy(const ClusterMap& map, const Quorum& quorum, const Scheme& scheme,
                                  const pb::View& next, uint32_t column);
// The node has the column's last state, as far as any member can tell.
bool has_last_state(const Quorum& quorum, uint32_t node, uint32_t column);

}  // namespace lhrs

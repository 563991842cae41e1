#pragma once

#include "server/coordinator/failover/quorum.h"

namespace lhrs {

// How the members of a next epoch get to one state: where each column comes from, and what each
// member does to match it.
struct Sources {
  pb::Prepare prepare;                        // without a mode
  std::map<NodeId, pb::Prepare::Mode> modes;  // by node, for the members that are not absent
};

// A new group starts empty.
Result<Sources> blank_sources(const ClusterMap& map, const pb::View& next);
// The complete members roll forward to the last Δ-record that any of them holds.
Result<Sources> complete_sources(const Quorum& quorum, const Scheme& scheme, const pb::View& next);
// After a loss, each column goes on as its survivor has it.
Result<Sources> salvaged_sources(const ClusterMap& map, const Quorum& quorum, const Scheme& scheme,
                                 const pb::View& next);
// Chooses that member for one column, among the seats of `view` that are not absent.
pb::Survivor best_survivor(const Quorum& quorum, const Scheme& scheme, const pb::View& view,
                           uint32_t column, bool may_be_outdated);

}  // namespace lhrs

#pragma once

#include "server/coordinator/term_context.h"

namespace lhrs {

// For changes of the volume that must outlast the coordinator's own state, and reach the mounts.

// The coordinator before one that has gathered its state may have gone on. Once most nodes have
// joined, that can publish nothing more, and they have brought all that it has published.
inline bool knows_the_rules(const TermContext& term) {
  const uint64_t gathered = term.map().volume().recovered_term() << 32;
  return gathered == 0 || term.reports().most_have_stored(gathered);
}

inline Task<> commit_rules(const TermContext& term, ClusterState::VolumeChange change) {
  return term.cluster.commit({}, [change = std::move(change)](pb::Volume& volume) {
    change(volume);
    volume.set_rules_version(volume.version());
  });
}

// Waits until any majority of the nodes has the map as it is now on some disk. It gives the other
// nodes that are up a moment to get it too.
inline Task<Status> await_published(const TermContext& term) {
  constexpr Duration kPatience = 20s;
  constexpr Duration kTimeForTheRest = 300ms;
  const uint64_t version = term.map().version();
  const auto has_it = [version](const auto& node) {
    return !node.second.up || node.second.report.map_version() >= version;
  };
  const Time start = term.runtime.now();
  for (Backoff backoff(term.runtime, 2ms, 250ms); term.runtime.now() < start + kPatience;
       co_await backoff.pause()) {
    if (term.reports().half_have_stored(version) &&
        (term.runtime.now() >= start + kTimeForTheRest ||
         std::ranges::all_of(term.reports().nodes(), has_it)))
      co_return Ok{};
    term.poller.hurry();
  }
  co_return Error{Code::kConflict,
                  "too few nodes are up to store that; start those that are down, and try again"};
}

}  // namespace lhrs

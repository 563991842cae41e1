#pragma once

#include "common/rpc/server.h"
#include "server/coordinator/term_context.h"

namespace lhrs {

// Raises the formats of a volume; common/addressing/features.h says what each switches on. Every
// step is one saved change of the volume, and any later coordinator goes on from it.
class Upgrader {
 public:
  Upgrader(const TermContext& term, const Server& server)
      : runtime_(term.runtime),
        cluster_(term.cluster),
        poller_(term.poller),
        reports_(term.reports()),
        server_(server) {}

  Task<> run();
  // Shuts out older programs, unless some are running. Then it names them.
  Task<Result<pb::Upgraded>> upgrade();

 private:
  std::vector<pb::NodeInfo> old_nodes() const;

  Runtime& runtime_;
  ClusterState& cluster_;
  NodePoller& poller_;
  const NodeReports& reports_;
  const Server& server_;
};

// Takes the higher of each format. True if `ours` has changed.
bool merge_formats(const pb::Volume& theirs, pb::Volume& ours);

}  // namespace lhrs

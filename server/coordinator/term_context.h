#pragma once

#include "server/coordinator/membership/node_poller.h"

namespace lhrs {

// What every part of a leading coordinator works with.
struct TermContext {
  Runtime& runtime;
  Caller& caller;
  ClusterState& cluster;
  NodePoller& poller;

  const ClusterMap& map() const { return cluster.map(); }
  const NodeReports& reports() const { return poller.reports(); }
};

}  // namespace lhrs

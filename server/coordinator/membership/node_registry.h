#pragma once

#include "server/coordinator/membership/node_poller.h"

namespace lhrs {

// Lets nodes join the volume.
class NodeRegistry {
 public:
  NodeRegistry(Runtime& runtime, ClusterState& cluster, NodePoller& poller)
      : cluster_(cluster), poller_(poller), admitting_(runtime) {}

  // Gives a node its id, or recognizes it, and takes over the views that it alone knows of.
  Task<Result<NodeId>> admit(pb::Register request);

 private:
  Result<uint32_t> identify(const pb::NodeInfo& info) const;
  Task<> learn_node_list(const pb::NodeList& theirs);

  ClusterState& cluster_;
  NodePoller& poller_;
  Lock admitting_;
};

}  // namespace lhrs

#pragma once

#include "common/addressing/cluster_map.h"
#include "common/rpc/caller.h"

namespace lhrs {

// A client's copy of the map. Nodes have one too, so it can be refreshed without a coordinator.
class Locator {
 public:
  Locator(Runtime& runtime, Caller& caller, std::vector<std::string> coordinators)
      : runtime_(runtime),
        caller_(caller),
        coordinators_(std::move(coordinators)),
        fetched_(runtime) {}

  const ClusterMap& map() const { return map_; }
  // For a process that is handed the map anyway.
  void learn(const pb::MapUpdate& update) { map_.apply(update); }
  // Fetches the first map, from a coordinator or from a node whose address was given for one.
  Task<Status> connect(Time deadline);
  // Returns when the map has changed, or after a moment in which it has not.
  Task<> refresh();
  // The same, without waiting.
  void ask_for_map();
  // Tries the coordinators in turn until one leads.
  Task<Result<pb::Reply>> ask_coordinator(pb::Request request, Time deadline);
  const pb::NodeInfo* random_node();
  const std::vector<std::string>& coordinators() const { return coordinators_; }

 private:
  Task<> fetch(std::string address);

  Runtime& runtime_;
  Caller& caller_;
  std::vector<std::string> coordinators_;
  size_t turn_ = 0;
  ClusterMap map_;
  Time next_fetch_;
  Signal fetched_;
  Scope fetches_;
};

}  // namespace lhrs

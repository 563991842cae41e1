#pragma once

#include "common/rpc/caller.h"
#include "server/coordinator/cluster_state.h"
#include "server/coordinator/membership/node_reports.h"

namespace lhrs {

// Polls the nodes: hands them the map and their leases, and collects their reports.
class NodePoller {
 public:
  NodePoller(Runtime& runtime, Caller& caller, ClusterState& cluster);
  void start();
  // Polls the node from now on. One that is `awaited` gets time to join, as at the start.
  void watch(NodeId id, bool awaited = false);

  const NodeReports& reports() const { return reports_; }
  // All nodes have answered in this term, or have had their time.
  bool complete() const;
  Signal& reported() { return reported_; }

  // Polls more often for a moment.
  void hurry();
  void hurry(const pb::View& view);
  // While a group cannot form a view, polls carry a lease for its data buckets to serve reads.
  void grant_read_leases(GroupId group, bool grants);
  // No lease from this coordinator or an earlier one was granted after this time.
  Time last_grant(GroupId group) const;
  // For what the volume's scheme adds to each poll.
  std::function<void(pb::Poll&)> on_poll;

 private:
  struct Haste {
    Signal begun;
    Time until;
  };

  void hurry(NodeId id);
  Task<> keep_polling(NodeId id);
  Task<> give_time_to_join();
  Task<Status> poll(NodeId id);
  void judge_pace(NodeId id);

  Runtime& runtime_;
  Caller& caller_;
  ClusterState& cluster_;
  NodeReports reports_;
  Time started_;
  Time probes_until_;
  std::set<GroupId> granting_;
  std::map<GroupId, Time> last_grant_;
  std::map<NodeId, Haste> hastes_;
  Signal reported_;
  Scope awaiting_;
  Scope tasks_;
};

}  // namespace lhrs

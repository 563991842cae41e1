#pragma once

#include "common/rpc/caller.h"
#include "server/coordinator/cluster_state.h"
#include "server/coordinator/failover/sources.h"
#include "server/coordinator/view_plan.h"

namespace lhrs {

// One attempt to give a group a new epoch. The members that are complete, at least a group size of
// them, roll forward to the last Δ-record that any of them holds; the other seats that answer join
// as learners. docs/architecture.md has the reasons for each step.
class ViewChange {
 public:
  ViewChange(Runtime& runtime, Caller& caller, ClusterState& cluster, ViewPlan plan,
             Time last_grant);

  Task<Status> run();
  // The node at which the attempt failed, if it was one node.
  std::optional<NodeId> culprit() const { return culprit_; }

 private:
  Task<Holdings> seal();
  Result<Sources> choose_sources(const Quorum& quorum);
  Status note_rollbacks(const Quorum& quorum, const Sources& sources);
  void conclude_view(const Quorum& quorum, const Sources& sources);
  void note_baseline(const Quorum& quorum, const Sources& sources);
  std::vector<pb::Seat*> invited();
  Time end_of_old_leases(const Quorum& quorum) const;
  Task<Result<Response>> call(const pb::Seat& seat, pb::MemberRequest request);
  Task<Status> tell_members(std::function<void(const pb::Seat&, pb::MemberRequest&)> fill);

  Runtime& runtime_;
  Caller& caller_;
  ClusterState& cluster_;
  uint32_t group_size_;
  pb::View old_;
  ViewPlan plan_;
  pb::View& next_ = plan_.wanted;
  std::unique_ptr<Scheme> scheme_;
  Time last_grant_;
  Time sealed_at_;
  std::optional<NodeId> culprit_;
};

}  // namespace lhrs

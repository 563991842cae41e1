#pragma once

#include "server/coordinator/growth/pace.h"
#include "server/coordinator/growth/splits_ahead.h"

namespace lhrs {

// Takes one file through its splits, merges and changes of group size, a step at a time. The
// sender's own state is the truth about a step, so there is nothing to remember across a crash.
class Growth {
 public:
  Growth(const TermContext& term, GroupManager& groups, const SchemeRules& scheme, FileId file);

  Task<> run();

  // No step can have taken place that the map does not show.
  bool settled() const { return settled_step_id_ == state().step_id(); }
  // What is running or due, in words; empty if nothing is.
  std::string activity() const;
  // Why it cannot go on; empty if it can.
  const std::string& obstacle() const { return obstacle_; }

 private:
  const pb::FileState& state() const { return map_.file(file_); }

  Task<Status> turn();
  // Calls off the steps that were begun, and adopts those that have taken place.
  Task<Status> resolve_doubt();
  Task<Status> take_step(pb::FileState next);
  // In place of those that are held.
  void hold(std::vector<GroupId> groups);
  Task<Status> await_steady_views();
  Task<Status> announce(pb::FileState next);
  Task<> adopt(pb::FileState next);
  // The bucket's shape.
  Task<Result<pb::FileState>> ask(const pb::Site& site, pb::Reshape request);
  std::vector<GroupId> unused_groups(const std::optional<pb::FileState>& next) const;
  Task<> give_up(GroupId group);

  TermContext term_;
  Runtime& runtime_;
  ClusterState& cluster_;
  const ClusterMap& map_;
  NodePoller& poller_;
  const NodeReports& reports_;
  GroupManager& groups_;
  const SchemeRules& scheme_;
  FileId file_;
  Pace pace_;
  Receivers receivers_;
  SplitsAhead ahead_;
  std::optional<uint64_t> settled_step_id_;
  uint64_t settled_version_ = 0;  // of a map that has the file's state
  bool failed_ = false;           // in the last turn
  std::string obstacle_;
  std::vector<GroupId> held_;  // the sender's and the receiver's, while clones pass between them
};

}  // namespace lhrs

#pragma once

#include "server/coordinator/group_manager.h"

namespace lhrs {

// Has every member verify its records, on request and on a schedule.
class Scrubber {
 public:
  Scrubber(const TermContext& term, const GroupManager& groups, const SchemeRules& scheme)
      : runtime_(term.runtime),
        caller_(term.caller),
        cluster_(term.cluster),
        groups_(groups),
        scheme_(scheme) {}

  // `pause` comes after each slice, and leaves the disks to users.
  Task<Result<pb::Scrubbed>> scrub(Duration pause);
  Task<> keep_schedule();

 private:
  // The last one over a group. Repairs add up over all.
  struct Pass {
    Time begun;
    pb::Scrubbed found;
  };

  Task<Status> scrub_group(GroupId group, Duration pause, Pass& pass);

  Runtime& runtime_;
  Caller& caller_;
  ClusterState& cluster_;
  const GroupManager& groups_;
  const SchemeRules& scheme_;
};

}  // namespace lhrs

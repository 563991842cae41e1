#pragma once

#include "server/node/member.h"

namespace lhrs {

using Members = std::map<GroupId, std::unique_ptr<Member>>;

// Lists a node's members in its reports. A coordinator that has the last report hears only of
// those that may have changed since, so a poll costs nothing for a member that is at rest.
class MemberReporter {
 public:
  MemberReporter(const Members& members, std::set<GroupId>& active)
      : members_(members), active_(active) {}

  // `last_report` is the number of the last that the coordinator has, or 0.
  void add_to(pb::Report& report, uint64_t last_report);

 private:
  void add(pb::Report& report, GroupId group);
  void recheck_one();

  const Members& members_;
  std::set<GroupId>& active_;            // see NodeContext
  std::map<GroupId, uint64_t> resting_;  // with a hash of what was reported
  GroupId rechecked_{};
  uint64_t reports_ = 0;
};

}  // namespace lhrs

#pragma once

#include "server/coordinator/placement.h"

namespace lhrs {

// Keeps every group serving and complete: leaves out members that fail, takes back those that
// return, rebuilds on spares, and adds the parity that the schedule wants.
class Steward {
 public:
  // What the last review found to be left.
  struct Backlog {
    uint32_t failovers = 0;
    uint32_t rebuilds = 0;       // buckets
    uint32_t awaited = 0;        // buckets whose node has time left to return
    uint32_t without_spare = 0;  // buckets
    uint32_t without_room = 0;   // buckets
    uint32_t parity_wanted = 0;  // the most that one group lacks domains for
    uint64_t bytes_to_fetch = 0;
  };

  Steward(Runtime& runtime, Caller& caller, Ledger& ledger, Roster& roster);
  void start() { tasks_.spawn(keep_reviewing()); }

  // Members that are up and hold all of the group's last epoch.
  uint32_t sound_members(const pb::View& view) const;
  bool serving(GroupId group) const;
  const Backlog& backlog() const { return backlog_; }
  Placement placement() const;

  // Gives up the data buckets that cannot be decoded, and makes them anew, marked as lost.
  Task<Status> accept_loss();

 private:
  struct GroupState {
    std::optional<pb::View> changing_to;
    Time changed_at;
    Time retry_at;
    uint32_t failures = 0;
    std::map<uint32_t, Time> shunned_until;
  };
  struct Review;

  const GroupState& state_of(const pb::View& view) const;
  const pb::MemberReport* report_of(const pb::View& view, const pb::Seat& seat) const;
  bool is_current(const pb::View& view, const pb::Seat& seat) const;
  bool is_sound(const pb::View& view, const pb::Seat& seat) const;
  bool can_form_view(const pb::View& view) const;
  uint64_t size_of(const pb::View& view, uint32_t position) const;

  Task<> keep_reviewing();
  void review(const pb::View& view, Review& review);
  bool revise(const pb::View& view, pb::View& wanted, uint32_t position, Review& review);
  bool move_to_spare(pb::View& wanted, uint32_t position, Review& review);
  void hear_complaints(const pb::View& view);
  void shun(const pb::View& view, uint32_t node);
  Task<> change(pb::View wanted);
  Result<pb::View> without_lost_buckets(GroupId group, Placement& placement) const;

  Runtime& runtime_;
  Caller& caller_;
  Ledger& ledger_;
  const ClusterMap& map_;
  Roster& roster_;
  std::map<GroupId, GroupState> groups_;
  Backlog backlog_;
  Scope tasks_;
};

}  // namespace lhrs

#pragma once

#include "server/coordinator/placement.h"
#include "server/coordinator/view_change.h"

namespace lhrs {

// Keeps every group serving, complete and well placed: leaves out members that fail, takes back
// those that return, rebuilds on spares, adds and drops parity, and moves seats.
class Steward {
 public:
  // What the last review found to be left.
  struct Backlog {
    uint32_t failovers = 0;
    uint32_t rebuilds = 0;       // buckets
    uint32_t moves = 0;          // buckets
    uint32_t awaited = 0;        // buckets whose node has time left to return
    uint32_t without_spare = 0;  // buckets
    uint32_t without_room = 0;   // buckets
    uint32_t immovable = 0;      // buckets that must leave their node, and have nowhere to go
    uint32_t parity_wanted = 0;  // the most that one group lacks domains for
    uint64_t bytes_to_fetch = 0;
    // Nodes that may hold later writes than those that are up, and how long groups still wait.
    std::set<uint32_t> holders;
    Duration patience{};
  };

  Steward(Runtime& runtime, Caller& caller, Ledger& ledger, Roster& roster);
  void start() { tasks_.spawn(keep_reviewing()); }

  // The seat is up, and holds all of the group's last epoch.
  bool is_sound(const pb::View& view, const pb::Seat& seat) const;
  uint32_t sound_members(const pb::View& view) const;
  bool serving(GroupId group) const;
  bool is_stranded(GroupId group) const { return state_of(group).stranded; }
  // It could form a view, but waits for a member that may hold later writes.
  bool is_waiting(GroupId group) const { return state_of(group).waits; }
  // No node has come or gone since the last review, and the map is the same.
  bool is_up_to_date() const {
    return reviewed_at_ > roster_.changed_at() && reviewed_version_ == map_.version();
  }
  const Backlog& backlog() const { return backlog_; }
  uint64_t moved_buckets() const { return moved_buckets_; }
  Placement placement() const;

  // Under lhg, all groups together can do without one lane.
  struct LaneDamage {
    std::set<uint32_t> unsound;  // columns in which some bucket is not complete
    std::set<uint32_t> lacking;  // those, and any in which a witness stands in or is about to
    bool parity_unsound = false;
    size_t count() const { return unsound.size() + (parity_unsound ? 1 : 0); }
  };
  LaneDamage lane_damage() const;
  // Until the map says so itself.
  bool parity_is_given_up = false;
  // Its node is down, and is not waited for any longer.
  bool is_overdue(uint32_t node) const;
  // The seat's node is up, and says that it does not hold what the view gives it.
  bool has_lost(const pb::View& view, const pb::Seat& seat) const;

  // Saves the view of a new group, and starts it.
  Task<> found(pb::View view);
  // For a group that holds no bucket of its file. It does nothing while the members are changing.
  Task<> dissolve(GroupId group);
  // Waits for no member any longer, and has the groups that lack too many keep what they can.
  Task<Result<pb::AcceptedLoss>> accept_loss();

 private:
  struct GroupState {
    std::optional<pb::View> changing_to;
    uint64_t changing_from = 0;        // an epoch
    std::optional<uint32_t> dropping;  // the lane that this change may leave to its witness
    Time changed_at;
    Time retry_at;
    uint32_t failures = 0;
    bool stranded = false;
    bool waits = false;
    Time waiting_since = kNever;
    bool unwatched =
        false;  // members that need each other only for notices cannot reach each other
    std::map<uint32_t, Time> shunned_until;
  };
  struct Review {
    Placement placement;
    uint32_t domains;
    uint32_t coming_group_size;
    LaneDamage damage;
    std::map<uint32_t, uint32_t> learners;  // by node
    std::set<GroupId> calm;                 // complete, and with nothing to change
    Backlog backlog;

    bool take_learner(uint32_t node, uint32_t most);
  };
  using Plan = ViewChange::Plan;

  const GroupState& state_of(GroupId group) const;
  const GroupState& state_of(const pb::View& view) const { return state_of(id_of(view.group())); }
  const pb::MemberReport* report_of(const pb::View& view, const pb::Seat& seat) const {
    return roster_.member(id_of(view.group()), seat);
  }
  bool is_current(const pb::View& view, const pb::Seat& seat) const;
  bool is_shunned(const pb::View& view, uint32_t node) const;
  bool stays(uint32_t node) const;
  bool is_overdue(const pb::Seat& seat) const;

  Task<> keep_reviewing();
  void review(const pb::View& view, Review& review);
  void improve(const pb::View& view, Plan plan, Review& review);
  void begin_change(Plan plan, Review& review);
  bool revise(const pb::View& view, Plan& plan, uint32_t position, Review& review);
  bool may_learn(const pb::View& view, const pb::Seat& seat, const Placement& placement) const;
  bool move_to_spare(pb::View& wanted, uint32_t position, Review& review);
  bool add_parity(const pb::View& view, pb::View& wanted, Review& review);
  bool hear_complaints(const pb::View& view);
  void shun(const pb::View& view, uint32_t node);
  Task<> change(Plan plan);

  // steward_quorum.cc
  std::unique_ptr<Scheme> scheme_for(const pb::View& view) const;
  Holdings holdings_of(const pb::View& view) const;
  Task<> end_recovery();
  bool was_gathered(const pb::View& view) const;
  bool may_be_superseded(const pb::View& view) const;
  // With the heir or a replaced copy in each seat that lacks its member. Those copies are whole.
  pb::View with_other_copies(const pb::View& view) const;
  // What the group can start from, if anything.
  std::optional<Plan> first_plan(const pb::View& view) const;
  std::optional<Plan> revival(const pb::View& view) const;
  bool waits_for_holders(const pb::View& view, Plan& plan, Review& review);

  // steward_moves.cc; each returns true if the plan needs a new epoch.
  bool drop_parity(const pb::View& view, Plan& plan, const Review& review) const;
  bool tend_heir(const pb::View& view, Plan& plan, Review& review);
  bool move_misplaced(const pb::View& view, Plan& plan, Review& review);
  void even_out(Review& review);
  Task<> keep_removing_drained();

  // steward_lanes.cc
  bool is_about_to_return(const pb::View& view, uint32_t position) const;
  bool guards(const pb::View& view, const pb::Seat& seat) const;
  bool may_do_without(const pb::View& view, const pb::Seat& seat, Review& review) const;
  void hold_to_lanes(const pb::View& view, Plan& plan, GroupState& state) const;

  // steward_loss.cc
  Result<pb::View> view_to_salvage(GroupId group, Placement& placement) const;
  void choose_survivors(pb::View& view) const;
  bool lacks_parity_file(GroupId group) const;
  bool salvage_waits(const pb::View& view) const;

  Runtime& runtime_;
  Caller& caller_;
  Ledger& ledger_;
  const ClusterMap& map_;
  Roster& roster_;
  std::map<GroupId, GroupState> groups_;
  Backlog backlog_;
  Time reviewed_at_;
  uint64_t reviewed_version_ = 0;
  uint32_t accepting_ = 0;  // calls of accept_loss
  uint64_t moved_buckets_ = 0;
  Scope tasks_;
};

}  // namespace lhrs

#pragma once

#include "server/coordinator/membership/group_health.h"
#include "server/coordinator/term_context.h"
#include "server/coordinator/view_plan.h"

namespace lhrs {

class GroupManager;
class Growth;

// The coordinator's rules that depend on the scheme. The three base classes here are LH*RS, under
// which each group stands alone.

// For one Placement: where a seat may go, beyond one seat of a group in each failure domain.
class PlacementRules {
 public:
  virtual ~PlacementRules() = default;

  // The bytes that the member at this position holds when it is complete.
  virtual uint64_t size_of(const NodeReports& reports, GroupId group, Position position) const;
  // Each position of the group is tied to certain failure domains.
  virtual bool ties_positions(GroupId /*group*/) const { return false; }
  virtual void claim(GroupId /*group*/, Position /*position*/, NodeId /*node*/) {}
  virtual bool allows(GroupId /*group*/, Position /*position*/,
                      const pb::NodeInfo& /*node*/) const {
    return true;
  }
  virtual bool must_leave(GroupId /*group*/, Position /*position*/,
                          const pb::NodeInfo& /*node*/) const {
    return false;
  }
};

// For one review: which members the groups can do without, beyond what each one's parity says.
class FailoverRules {
 public:
  virtual ~FailoverRules() = default;

  // A yes counts against later questions.
  virtual bool may_do_without(const pb::View& /*view*/, const pb::Seat& /*seat*/) { return true; }
  // The group needs a salvage, though it has members enough.
  virtual bool is_beyond_parity(const pb::View& /*view*/) const { return false; }
};

// For one term.
class SchemeRules {
 public:
  virtual ~SchemeRules() = default;

  virtual std::unique_ptr<PlacementRules> placement(const GroupHealth& /*health*/) const {
    return std::make_unique<PlacementRules>();
  }
  virtual std::unique_ptr<FailoverRules> failover(const GroupHealth& /*health*/) const {
    return std::make_unique<FailoverRules>();
  }
  // Fills in `needed` and `dropping`.
  virtual void constrain(const GroupHealth& /*health*/, const pb::View& /*old*/,
                         ViewPlan& /*plan*/) const {}

  // Accepting a loss. Parity outside the group may be away as well, and is outdated afterwards.
  virtual bool has_outside_parity(GroupId /*group*/) const { return false; }
  virtual bool lacks_outside_parity(const GroupHealth& /*health*/, GroupId /*group*/) const {
    return false;
  }
  virtual void outdate_outside_parity(pb::Volume& /*volume*/) const {}
  // A column may go on from a copy that has missed changes.
  virtual bool keeps_outdated_copies(const ClusterMap& /*map*/, GroupId /*group*/) const {
    return true;
  }

  // Growth.
  virtual bool stands_still(const ClusterMap& /*map*/, FileId /*file*/) const { return false; }
  virtual bool may_split(const ClusterMap& /*map*/, FileId /*file*/) const { return true; }
  virtual bool may_merge(FileId /*file*/) const { return true; }

  // Scrubs and the status.
  virtual bool skips_scrub(const GroupHealth& /*health*/, GroupId /*group*/) const { return false; }
  // For the reliability model: how many sets of nodes can lose data together.
  virtual uint64_t groups_at_risk(uint64_t groups) const { return groups; }
  virtual void add_health(const GroupManager& /*groups*/, pb::VolumeStatus& /*status*/) const {}
  virtual void add_work(pb::VolumeStatus& /*status*/) const {}

  // Work of the scheme's own, for as long as the term lasts. There is a Growth for each file.
  virtual Task<> run(GroupManager& /*groups*/, const std::deque<Growth>& /*growths*/) { co_return; }
};

std::unique_ptr<SchemeRules> make_scheme_rules(const TermContext& term);

}  // namespace lhrs

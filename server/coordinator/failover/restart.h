#pragma once

#include "server/coordinator/failover/quorum.h"
#include "server/coordinator/membership/group_health.h"
#include "server/coordinator/view_plan.h"

namespace lhrs {

// Whether a group can form a view from the nodes that are up, and whether it should yet.

// What the members that are up have reported, in the form in which a view change hears it.
Holdings holdings_of(const GroupHealth& health, const pb::View& view);
// With the successor or a replaced copy in each seat that lacks its member. Those copies are whole.
pb::View with_other_copies(const GroupHealth& health, const pb::View& view);
// A later view may have formed among the members unheard, with the successor, or with replaced
// copies of the seats that are not active.
bool may_be_superseded(const GroupHealth& health, const pb::View& view);
// What the group can start from, if anything.
std::optional<ViewPlan> plan_restart(const GroupHealth& health, const pb::View& view);
// The same where too few members of the last epoch are left, but some that were away may have
// missed nothing.
std::optional<ViewPlan> plan_revival(const GroupHealth& health, const pb::View& view);
// The nodes that are down, and may hold writes that the others have lost in a crash.
std::set<NodeId> awaited_nodes(const GroupHealth& health, const pb::View& view,
                               const ViewPlan& plan);

// The Δ-records that an absent member lacks, whose node is up; UINT64_MAX if that is not known.
uint64_t count_missed(const GroupHealth& health, const pb::View& view, const pb::Seat& seat);

}  // namespace lhrs

#include "server/coordinator/review.h"

#include "common/runtime/coverage.h"
#include "server/coordinator/failover/restart.h"
#include "server/coordinator/failover/seat_repair.h"
#include "server/coordinator/placement/moves.h"
#include "server/coordinator/placement/parity_seats.h"

namespace lhrs {
namespace {

// Nothing if the group must stay as it is, without serving.
std::optional<ViewPlan> viable_plan(Round& round, const pb::View& view) {
  std::optional<ViewPlan> plan = plan_restart(round.health, view);
  const auto is_missed = [&](const pb::Seat& seat) {
    return !round.health.is_in_sync(view, seat) && !round.failover->may_do_without(view, seat);
  };
  if (plan && std::ranges::any_of(view.seats(), is_missed)) plan.reset();
  return plan;
}

void decide_wait(Round& round, const pb::View& view, bool accepts_loss, ViewPlan& plan,
                 GroupDecision& decision) {
  const GroupHealth& health = round.health;
  std::set<NodeId> awaited = awaited_nodes(health, view, plan);
  if (awaited.empty()) return;
  decision.waiting_since = std::min(health.history(view).waiting_since, health.now);
  const Duration left = decision.waiting_since +
                        from_milliseconds(health.map.settings().rebuild_after_ms()) - health.now;
  plan.abandons = left <= 0s || accepts_loss;
  if (plan.abandons) {
    decision.abandoned = std::move(awaited);
    return;
  }
  reached("member awaited");
  decision.waits = true;
  round.work.holders.merge(awaited);
  round.work.patience = std::max(round.work.patience, left);
}

// For a group that has members enough. True if the plan needs a new epoch.
bool improve(Round& round, const pb::View& view, ViewPlan& plan, GroupDecision& decision) {
  decision.partition = plan_around_partition(round.health, view);
  const std::optional<NodeId> unreachable = decision.partition.unreachable;
  bool changes = decision.partition.drops_notices || has_blank_seats(view);
  changes |= drop_parity(round, view, plan);
  for (uint32_t position = 0; std::cmp_less(position, plan.wanted.seats_size()); ++position)
    changes |= repair_seat(round, view, plan.wanted, Position{position}, unreachable);
  changes |= tend_successor(round, view, plan, unreachable);
  changes |= round.health.history(view).holds == 0 && add_parity(round, view, plan);
  return changes || move_misplaced(round, view, plan);
}

// True if the group is complete, and has nothing to change.
bool review_group(Round& round, const pb::View& view, bool accepts_loss, Review& review) {
  const GroupHealth& health = round.health;
  const GroupId group = id_of(view.group());
  const GroupHistory& history = health.history(group);
  const bool informed = std::ranges::all_of(members_of(view), [&](const pb::Seat* seat) {
    const NodeReports::Entry& node = health.reports.node(*seat);
    return !node.up || node.asked_at >= history.changed_at;
  });
  if (history.changing_to || !informed) {
    ++round.work.failovers;
    return false;
  }
  GroupDecision& decision = review.groups.emplace_back(group);
  std::optional<ViewPlan> plan = viable_plan(round, view);
  if (plan) decide_wait(round, view, accepts_loss, *plan, decision);
  decision.below_quorum = !plan || decision.waits;
  if (!plan || decision.waits) return false;
  // A group that is short of members gets them back before anything else.
  if (!view.lost() && plan->least_complete == 0 && !improve(round, view, *plan, decision)) {
    return !view.has_successor() && history.holds == 0 &&
           std::cmp_equal(health.members_in_sync(view), view.seats_size()) &&
           health.map.in_use(group);
  }
  // Another loss may have to be accepted before this group can start.
  if (!view.lost() || history.failures < kFailuresToExclude) ++round.work.failovers;
  if (health.now >= history.retry_at) review.changes.push_back(std::move(*plan));
  return false;
}

}  // namespace

Review review_groups(const GroupHealth& health, const SchemeRules& scheme, const Limits& limits,
                     bool accepts_loss) {
  Round round(health, scheme, limits);
  Review review;
  std::vector<std::pair<int, GroupId>> nearest_to_loss;
  for (const auto& [group, view] : health.map.views()) {
    if (view.seats().empty()) continue;
    nearest_to_loss.emplace_back(health.members_in_sync(view) - group.size, group);
    const auto& next = health.history(group).changing_to;
    for (const pb::Seat* seat : members_of(next ? *next : view)) {
      if (seat->role() != pb::LEARNER || seat->blank()) continue;
      ++round.learners[node_of(*seat)];
      review.learning.push_back(group);
    }
  }
  std::ranges::sort(nearest_to_loss);
  std::set<GroupId> settled;
  bool all_complete = true;
  review.groups.reserve(nearest_to_loss.size());
  for (const auto& [margin, group] : nearest_to_loss) {
    const pb::View& view = *health.map.view(group);
    if (review_group(round, view, accepts_loss, review)) settled.insert(group);
    all_complete &= std::cmp_equal(margin + group.size, view.seats_size());
  }
  std::ranges::move(even_out(round, std::move(settled)), std::back_inserter(review.changes));
  const WorkLeft& left = review.work = std::move(round.work);
  review.at_rest = all_complete && review.changes.empty() && review.learning.empty() &&
                   std::ranges::none_of(review.groups, &GroupDecision::below_quorum) &&
                   left.failovers + left.rebuilds + left.moves + left.awaited + left.without_room +
                           left.immovable ==
                       0;
  return review;
}

}  // namespace lhrs

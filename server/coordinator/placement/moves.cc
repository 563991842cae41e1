#include "server/coordinator/placement/moves.h"

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/placement/balancer.h"

namespace lhrs {
namespace {

// Nodes that are added together should all be known before the first gets its share.
constexpr Duration kQuietBeforeEvening = 1s;

}  // namespace

bool tend_successor(Round& round, const pb::View& view, ViewPlan& plan,
                    std::optional<NodeId> unreachable) {
  if (!view.has_successor()) return false;
  const GroupHealth& health = round.health;
  const pb::Seat& successor = view.successor();
  const NodeId node = node_of(successor);
  const pb::MemberReport* report = health.report_of(view, successor);
  const bool running = report != nullptr && report->running_epoch() == view.epoch();
  const bool whole = running && report->whole();
  if (!health.is_up(successor) || !health.stays(node) || health.is_excluded(view, node) ||
      node == unreachable ||
      (health.lags(node) && health.is_up(seat_at(view, position_of(successor)))) ||
      (!whole &&
       (health.reports.node(node).report.free() == 0 || !round.may_learn(view, successor)))) {
    reached("move called off");
    plan.wanted.clear_successor();
    return true;
  }
  ++round.work.moves;
  round.work.bytes_to_fetch += round.placement.missing(view, successor);
  // What it could not decode while the holder was away, it must copy before the holder goes.
  if (!whole || report->repairing() ||
      round.expects_back(view, seat_at(view, position_of(successor))))
    return !running;

  reached("seat moved");
  pb::Seat& seat = seat_at(&plan.wanted, position_of(successor));
  seat.set_node(raw(node));
  seat.set_role(pb::LEARNER);
  plan.wanted.clear_successor();
  plan.least_complete = std::ranges::count_if(view.seats(), [&](const pb::Seat& other) {
    return health.is_in_sync(view, other) &&
           seat_at(plan.wanted, position_of(other)).role() != pb::ABSENT;
  });
  return true;
}

bool move_misplaced(Round& round, const pb::View& view, ViewPlan& plan) {
  const GroupHealth& health = round.health;
  std::set<std::string_view> domains;
  for (const pb::Seat& seat : view.seats()) {
    const Position position = position_of(seat);
    const pb::NodeInfo* info = health.map.node(node_of(seat));
    if (info == nullptr ||
        (!info->draining() && !health.lags_for_good(node_of(seat)) &&
         domains.insert(info->domain()).second &&
         !round.placement.rules().must_leave(id_of(view.group()), position, *info)))
      continue;
    if (!health.is_in_sync(view, seat) || has_successor_at(view, position)) continue;
    const uint64_t size = round.placement.size_of(view, position);
    const auto spare = round.placement.spare(view, position, size + 1);
    ++(spare || view.has_successor() ? round.work.moves : round.work.immovable);
    round.work.bytes_to_fetch += size;
    if (spare && !plan.wanted.has_successor() && !health.is_excluded(view, *spare) &&
        round.take_learner(*spare, round.limits.successors_per_node))
      round.placement.name_successor(plan.wanted, position, *spare);
  }
  return plan.wanted.has_successor() && !view.has_successor();
}

std::vector<ViewPlan> even_out(Round& round, std::set<GroupId> settled) {
  const GroupHealth& health = round.health;
  const ClusterMap& map = health.map;
  const auto regroups = [&map](FileId id) {
    const pb::FileState& file = map.file(id);
    return file.next_group_size() != 0 || file.group_size() != group_size_of(map.settings(), id);
  };
  std::vector<ViewPlan> plans;
  if (round.work.rebuilds + round.work.awaited > 0 || std::ranges::any_of(map.files(), regroups))
    return plans;
  Balancer balancer(map, health.reports, round.placement, std::move(settled));
  while (const auto move = balancer.next([&](NodeId node) {
    return round.learners[node] < round.limits.successors_per_node;
  })) {
    ++round.work.moves;
    if (health.now < health.reports.changed_at() + kQuietBeforeEvening) break;
    const pb::View& view = *map.view(move->group);
    if (health.is_excluded(view, move->node) || health.now < health.history(view).retry_at)
      continue;
    ++round.learners[move->node];
    round.placement.name_successor(plans.emplace_back(view).wanted, move->position, move->node);
  }
  return plans;
}

std::set<NodeId> drained_nodes(const GroupHealth& health) {
  std::set<NodeId> empty;
  for (const pb::NodeInfo& info : health.map.node_list().nodes()) {
    if (!info.draining()) continue;
    // One that is up first hears that it may drop its last copies.
    const NodeReports::Entry& node = health.reports.node(id_of(info));
    if (!node.up || node.report.map_version() == health.map.version() || node.members.empty())
      empty.insert(id_of(info));
  }
  if (empty.empty()) return empty;
  for (const auto& [group, view] : health.map.views()) {
    for (const pb::Seat* seat : members_of(view)) empty.erase(node_of(*seat));
    if (const auto& next = health.history(group).changing_to) {
      for (const pb::Seat* seat : members_of(*next)) empty.erase(node_of(*seat));
    }
  }
  return empty;
}

}  // namespace lhrs

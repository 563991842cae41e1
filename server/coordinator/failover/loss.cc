#include "server/coordinator/failover/loss.h"

#include <fmt/format.h>

#include "common/addressing/features.h"
#include "common/base/format.h"
#include "server/coordinator/failover/restart.h"
#include "server/coordinator/failover/sources.h"
#include "server/coordinator/placement/parity_levels.h"
#include "server/coordinator/placement/placement.h"

namespace lhrs {
namespace {

// A choice of an earlier attempt stands, since that may have left the members looking alike.
void choose_survivors(const GroupHealth& health, const SchemeRules& rules, const Scheme& scheme,
                      pb::View& view) {
  const Quorum quorum(view, scheme, holdings_of(health, view));
  const bool may_be_outdated = rules.keeps_outdated_copies(health.map, id_of(view.group()));
  const auto earlier = std::exchange(*view.mutable_survivors(), {});
  for (int column = 0; std::cmp_less(column, view.group().size()); ++column) {
    const auto kept =
        quorum.heard().find(NodeId{column < earlier.size() ? earlier[column].node() : 0});
    *view.add_survivors() = kept != quorum.heard().end() && kept->second.sealed.joined_epoch() != 0
                                ? earlier[column]
                                : best_survivor(quorum, scheme, view, column, may_be_outdated);
  }
}

// Seats that are not current become blank, and those that are down go to spares.
Result<pb::View> view_to_salvage(const GroupHealth& health, const SchemeRules& rules, GroupId group,
                                 Placement& placement) {
  const ClusterMap& map = health.map;
  const pb::View* known = map.view(group);
  LET(pb::View view, known != nullptr ? with_other_copies(health, *known)
                                      : placement.new_group(group, wanted_parity(map, group)));
  view.set_lost(true);
  view.set_parity_given_up(rules.lacks_outside_parity(health, group));
  LET(const auto scheme, make_scheme(map.settings(), group));
  const Quorum quorum(view, *scheme, holdings_of(health, view));
  uint32_t present = 0;
  bool lacks_data = false;
  for (pb::Seat& seat : *view.mutable_seats()) {
    const Position position = position_of(seat);
    // Only a member that was active can tell that a column has not changed.
    if (seat.role() == pb::ABSENT || !quorum.is_current(node_of(seat))) seat.set_role(pb::LEARNER);
    seat.set_blank(!quorum.is_current(node_of(seat)));
    if (!health.is_up(seat)) {
      auto spare = placement.spare(view, position, placement.size_of(view, position) + 1);
      if (!spare) spare = placement.spare(view, position, 0);
      if (!spare) {
        seat.set_role(pb::ABSENT);
        lacks_data |= is_data(position, group.size);
        continue;
      }
      placement.seat(view, position, *spare);
    }
    const pb::NodeInfo* info = map.node(node_of(seat));
    if (info == nullptr) return unavailable("a node is being removed; try again");
    if (stored_format(info->format()) < kFormat)
      return invalid(fmt::format("node {} runs an older lhrsfs; upgrade it first", seat.node()));
    ++present;
  }
  // No member can stand in for a data bucket with parity that the loss has outdated.
  const bool needs_all_data = rules.has_outside_parity(group);
  if (present < group.size || (needs_all_data && lacks_data))
    return invalid(fmt::format("fewer than {} failure domains are up; start more nodes first",
                               group.size + (needs_all_data ? 1 : 0)));
  choose_survivors(health, rules, *scheme, view);
  return view;
}

// Its buckets mark nothing as lost while something is away that has not been given up.
bool salvage_waits(const GroupHealth& health, const SchemeRules& rules, const pb::View& view) {
  const GroupId group = id_of(view.group());
  for (uint32_t column = 0; column < group.size; ++column) {
    if (health.reports.bucket(group, column).salvaging())
      return !lacks_only_given_up(view) ||
             (!view.parity_given_up() && rules.lacks_outside_parity(health, group));
  }
  return false;
}

}  // namespace

Result<std::vector<pb::View>> plan_loss(const GroupHealth& health, const SchemeRules& rules) {
  const std::vector<GroupId> in_use = health.map.groups();
  std::set<GroupId> groups(in_use.begin(), in_use.end());
  for (const auto& [group, view] : health.map.views()) {
    if (!view.seats().empty() && (view.lost() || !has_blank_seats(view))) groups.insert(group);
  }
  Placement placement(health, rules);
  const auto failover = rules.failover(health);
  std::vector<pb::View> views;
  for (const GroupId group : groups) {
    // Parity is encoded afresh, and not salvaged.
    if (holds_parity(group.file)) continue;
    const pb::View* view = health.map.view(group);
    if (view != nullptr && health.members_in_sync(*view) >= group.size && !view->lost() &&
        !failover->is_beyond_parity(*view) && !salvage_waits(health, rules, *view))
      continue;
    LET(views.emplace_back(), view_to_salvage(health, rules, group, placement));
  }
  return views;
}

}  // namespace lhrs

#include "server/coordinator/failover/restart.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// By a coordinator without state, which has not heard all nodes yet.
bool was_gathered(const GroupHealth& health, const pb::View& view) {
  return term_of(epoch_of(view)) < Term{health.map.volume().recovered_term()} &&
         !health.reports.all_have_stored(0);
}

}  // namespace

bool may_be_superseded(const GroupHealth& health, const pb::View& view) {
  if (!was_gathered(health, view)) return false;
  uint32_t unheard = 0;
  uint32_t replaced = 0;
  for (const pb::Seat& seat : view.seats()) {
    const bool passes = has_successor_at(view, position_of(seat));
    if (health.report_of(view, seat) == nullptr ||
        (passes && health.report_of(view, view.successor()) == nullptr)) {
      ++unheard;
    } else if (seat.role() != pb::ACTIVE && !seat.fresh()) {
      ++replaced;
    }
  }
  return unheard > 0 && unheard + replaced >= view.group().size();
}

Holdings holdings_of(const GroupHealth& health, const pb::View& view) {
  Holdings heard;
  for (const pb::Seat* seat : members_of(view)) {
    if (!health.is_up(*seat)) continue;
    Holding& holding = heard[node_of(*seat)] = {position_of(*seat)};
    if (const pb::MemberReport* report = health.report_of(view, *seat)) {
      holding.sealed = report->holdings();
      holding.sealed.set_whole(report->whole());
      holding.sealed.set_joined_epoch(report->joined_epoch());
    }
  }
  return heard;
}

uint64_t count_missed(const GroupHealth& health, const pb::View& view, const pb::Seat& seat) {
  const auto scheme = make_scheme(health.map.settings(), id_of(view.group()));
  const Quorum quorum(view, **scheme, holdings_of(health, view));
  const Holding& own = quorum.heard().at(node_of(seat));
  if (!own.sealed.whole()) return UINT64_MAX;
  uint64_t missed = 0;
  for (uint32_t column = 0; column < view.group().size(); ++column) {
    if (!(*scheme)->covers(position_of(seat), column)) continue;
    const auto end = quorum.end_of(column);
    if (!end) return UINT64_MAX;
    missed += end->number() - std::min(end->number(), own.column(column).applied());
  }
  return missed;
}

pb::View with_other_copies(const GroupHealth& health, const pb::View& view) {
  pb::View next = view;
  next.clear_successor();
  for (pb::Seat& seat : *next.mutable_seats()) {
    if (health.is_in_sync(view, seat)) continue;
    const pb::MemberReport* own = health.report_of(view, seat);
    Epoch latest{own != nullptr && own->whole() ? own->joined_epoch() : 0};
    const bool was_replaced = seat.role() != pb::ACTIVE && !was_gathered(health, view);
    for (const auto& [id, node] : health.reports.nodes()) {
      pb::Seat other = seat;
      other.set_node(raw(id));
      const pb::MemberReport* copy = health.report_of(view, other);
      const pb::Seat* member = seat_of(view, id);
      if (copy == nullptr || !copy->whole() || Epoch{copy->joined_epoch()} <= latest ||
          (member == nullptr ? !was_replaced : member != &view.successor()))
        continue;
      seat.set_node(raw(id));
      latest = Epoch{copy->joined_epoch()};
    }
  }
  return next;
}

std::optional<ViewPlan> plan_restart(const GroupHealth& health, const pb::View& view) {
  const auto is_up = [&](const pb::Seat& seat) { return health.is_up(seat); };
  bool possible = false;
  if (view.lost()) {
    possible = std::ranges::all_of(view.seats(), [&](const pb::Seat& seat) {
      return seat.role() == pb::ABSENT || is_up(seat);
    });
  } else if (has_blank_seats(view)) {
    possible = std::ranges::count_if(view.seats(), is_up) >= view.group().size();
  } else if (!may_be_superseded(health, view)) {
    if (health.members_in_sync(view) < view.group().size()) return plan_revival(health, view);
    possible = true;
  }
  return possible ? std::optional(ViewPlan{view}) : std::nullopt;
}

std::optional<ViewPlan> plan_revival(const GroupHealth& health, const pb::View& view) {
  ViewPlan plan{with_other_copies(health, view)};
  Holdings heard = holdings_of(health, plan.wanted);
  const auto is_whole = [](const auto& entry) { return entry.second.sealed.whole(); };
  if (std::ranges::count_if(heard, is_whole) < view.group().size()) return std::nullopt;
  const auto scheme = make_scheme(health.map.settings(), id_of(view.group()));
  const Quorum quorum(view, **scheme, std::move(heard));
  for (pb::Seat& seat : *plan.wanted.mutable_seats()) {
    const bool complete = quorum.is_complete(node_of(seat));
    seat.set_role(complete ? pb::ACTIVE : pb::ABSENT);
    plan.least_complete += complete ? 1 : 0;
  }
  if (plan.least_complete < view.group().size()) return std::nullopt;
  reached("group revived");
  return plan;
}

std::set<NodeId> awaited_nodes(const GroupHealth& health, const pb::View& view,
                               const ViewPlan& plan) {
  const bool after_crash = std::ranges::any_of(members_of(view), [&](const pb::Seat* seat) {
    const pb::MemberReport* report = health.report_of(view, *seat);
    return report != nullptr && report->holdings().crashed();
  });
  if (has_blank_seats(view) || (!after_crash && plan.least_complete == 0)) return {};
  const auto scheme = make_scheme(health.map.settings(), id_of(view.group()));
  return Quorum(view, **scheme, holdings_of(health, view)).awaited();
}

}  // namespace lhrs

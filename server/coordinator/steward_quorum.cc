// Whether a group can form a view from the nodes that are up, and whether it should yet.

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"
#include "server/coordinator/steward.h"

namespace lhrs {

std::unique_ptr<Scheme> Steward::scheme_for(const pb::View& view) const {
  return std::move(*Scheme::of(map_.settings(), id_of(view.group())));
}

Holdings Steward::holdings_of(const pb::View& view) const {
  Holdings heard;
  for (const pb::Seat* seat : members_of(view)) {
    if (!roster_.node(seat->node()).up) continue;
    Holding& holding = heard[seat->node()] = {seat->position()};
    if (const pb::MemberReport* report = report_of(view, *seat)) {
      holding.sealed = report->holdings();
      holding.sealed.set_whole(report->whole());
      holding.sealed.set_joined_epoch(report->joined_epoch());
    }
  }
  return heard;
}

// Once every node has brought its views, none can be superseded, whichever nodes fail afterwards.
Task<> Steward::end_recovery() {
  if (map_.volume().recovered_term() == 0) co_return;
  co_await roster_.reported().until([this] {
    return std::ranges::all_of(map_.roll().nodes(), [this](const pb::NodeInfo& info) {
      return roster_.node(info.id()).up;
    });
  });
  co_await ledger_.commit({}, [](pb::Volume& volume) { volume.clear_recovered_term(); });
}

// By a coordinator without state, which has not heard all nodes yet.
bool Steward::was_gathered(const pb::View& view) const {
  return term_of(view.epoch()) < map_.volume().recovered_term() && !roster_.all_have_stored(0);
}

// A later view may have formed among the members unheard, with the heir, or with replaced copies of
// the seats that are not active.
bool Steward::may_be_superseded(const pb::View& view) const {
  if (!was_gathered(view)) return false;
  uint32_t unheard = 0;
  uint32_t replaced = 0;
  for (const pb::Seat& seat : view.seats()) {
    const bool passes = view.has_heir() && view.heir().position() == seat.position();
    if (report_of(view, seat) == nullptr || (passes && report_of(view, view.heir()) == nullptr)) {
      ++unheard;
    } else if (seat.role() != pb::ACTIVE && !seat.fresh()) {
      ++replaced;
    }
  }
  return unheard > 0 && unheard + replaced >= view.group().size();
}

pb::View Steward::with_other_copies(const pb::View& view) const {
  pb::View next = view;
  next.clear_heir();
  for (pb::Seat& seat : *next.mutable_seats()) {
    if (is_sound(view, seat)) continue;
    const pb::MemberReport* own = report_of(view, seat);
    uint64_t latest = own != nullptr && own->whole() ? own->joined_epoch() : 0;
    const bool was_replaced = seat.role() != pb::ACTIVE && !was_gathered(view);
    for (const auto& [id, node] : roster_.nodes()) {
      pb::Seat other = seat;
      other.set_node(raw(id));
      const pb::MemberReport* copy = report_of(view, other);
      const pb::Seat* member = seat_of(view, id);
      if (copy == nullptr || !copy->whole() || copy->joined_epoch() <= latest ||
          (member == nullptr ? !was_replaced : member != &view.heir()))
        continue;
      seat.set_node(raw(id));
      latest = copy->joined_epoch();
    }
  }
  return next;
}

std::optional<Steward::Plan> Steward::first_plan(const pb::View& view) const {
  const auto is_up = [this](const pb::Seat& seat) { return roster_.node(seat.node()).up; };
  bool possible = false;
  if (view.lost()) {
    possible = std::ranges::all_of(view.seats(), [&](const pb::Seat& seat) {
      return seat.role() == pb::ABSENT || is_up(seat);
    });
  } else if (has_blank_seats(view)) {
    possible = std::ranges::count_if(view.seats(), is_up) >= view.group().size();
  } else if (!may_be_superseded(view)) {
    if (sound_members(view) < view.group().size()) return revival(view);
    possible = true;
  }
  return possible ? std::optional(Plan{view}) : std::nullopt;
}

// Too few members of the last epoch are left, but some that were away may have missed nothing.
std::optional<Steward::Plan> Steward::revival(const pb::View& view) const {
  Plan plan{with_other_copies(view)};
  Holdings heard = holdings_of(plan.wanted);
  const auto is_whole = [](const auto& entry) { return entry.second.sealed.whole(); };
  if (std::ranges::count_if(heard, is_whole) < view.group().size()) return std::nullopt;
  const auto scheme = scheme_for(view);
  const Quorum quorum(view, *scheme, std::move(heard));
  for (pb::Seat& seat : *plan.wanted.mutable_seats()) {
    const bool complete = quorum.is_complete(seat.node());
    seat.set_role(complete ? pb::ACTIVE : pb::ABSENT);
    plan.least_complete += complete ? 1 : 0;
  }
  if (plan.least_complete < view.group().size()) return std::nullopt;
  reached("group revived");
  return plan;
}

bool Steward::waits_for_holders(const pb::View& view, Plan& plan, Review& review) {
  GroupState& state = groups_[id_of(view.group())];
  const auto members = members_of(view);
  const bool after_crash = std::ranges::any_of(members, [&](const pb::Seat* seat) {
    const pb::MemberReport* report = report_of(view, *seat);
    return report != nullptr && report->holdings().crashed();
  });
  std::set<uint32_t> awaited;
  if (!has_blank_seats(view) && (after_crash || plan.least_complete > 0))
    awaited = Quorum(view, *scheme_for(view), holdings_of(view)).awaited();
  if (awaited.empty()) {
    state.waiting_since = kNever;
    return false;
  }
  state.waiting_since = std::min(state.waiting_since, runtime_.now());
  const Duration left =
      state.waiting_since + from_milliseconds(map_.settings().rebuild_after_ms()) - runtime_.now();
  plan.abandons = left <= 0s || accepting_ > 0;
  if (plan.abandons) {
    if (state.waits)
      spdlog::warn("{} goes on without node {}, which may hold later writes",
                   describe(id_of(view.group())), fmt::join(awaited, ", "));
    return false;
  }
  reached("member awaited");
  review.backlog.holders.merge(awaited);
  review.backlog.patience = std::max(review.backlog.patience, left);
  return true;
}

}  // namespace lhrs

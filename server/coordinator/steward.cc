#include "server/coordinator/steward.h"

#include <spdlog/spdlog.h>

#include "common/addressing/headroom.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/levels.h"

namespace lhrs {
namespace {

constexpr uint32_t kFailuresToShun = 3;

}  // namespace

bool Steward::Review::take_learner(uint32_t node, uint32_t most) {
  if (learners[node] >= most) return false;
  ++learners[node];
  return true;
}

Steward::Steward(Runtime& runtime, Caller& caller, Ledger& ledger, Roster& roster)
    : runtime_(runtime), caller_(caller), ledger_(ledger), map_(ledger.map()), roster_(roster) {}

const Steward::GroupState& Steward::state_of(GroupId group) const {
  static const GroupState untouched;
  const auto found = groups_.find(group);
  return found == groups_.end() ? untouched : found->second;
}

bool Steward::is_current(const pb::View& view, const pb::Seat& seat) const {
  const GroupState& state = state_of(view);
  return !state.changing_to && roster_.node(seat.node()).asked_at >= state.changed_at;
}

bool Steward::is_sound(const pb::View& view, const pb::Seat& seat) const {
  const pb::MemberReport* report = report_of(view, seat);
  if (seat.role() == pb::ABSENT || seat.blank() || !roster_.node(seat.node()).up) return false;
  if (report != nullptr && report->whole() && report->joined_epoch() >= view.epoch()) return true;
  // The report may be from before the view, in which the member was found complete.
  const GroupState& state = state_of(view);
  const bool is_newest = !state.changing_to || state.changing_from < view.epoch();
  return seat.role() == pb::ACTIVE && !is_current(view, seat) && state.failures == 0 &&
         (report != nullptr ? report->joined_epoch() < view.epoch() : is_newest);
}

uint32_t Steward::sound_members(const pb::View& view) const {
  return std::ranges::count_if(view.seats(),
                               [&](const auto& seat) { return is_sound(view, seat); });
}

bool Steward::serving(GroupId group) const {
  const pb::View* view = map_.view(group);
  if (view == nullptr || has_blank_seats(*view)) return false;
  return std::ranges::all_of(members_of(*view), [&](const pb::Seat* seat) {
    const pb::MemberReport* report = report_of(*view, *seat);
    return seat->role() == pb::ABSENT ||
           (report != nullptr && report->running_epoch() == view->epoch());
  });
}

bool Steward::is_shunned(const pb::View& view, uint32_t node) const {
  if (roster_.node(node).report.stopping()) return true;
  const auto& shunned = state_of(view).shunned_until;
  const auto found = shunned.find(node);
  return found != shunned.end() && runtime_.now() < found->second;
}

bool Steward::stays(uint32_t node) const {
  const pb::NodeInfo* info = map_.node(NodeId{node});
  return info != nullptr && !info->draining();
}

bool Steward::is_overdue(uint32_t id) const {
  const Roster::Entry& node = roster_.node(id);
  return !node.up && (!stays(id) || runtime_.now() - node.down_since >=
                                        from_milliseconds(map_.settings().rebuild_after_ms()));
}

bool Steward::is_overdue(const pb::Seat& seat) const {
  return is_overdue(seat.node()) || (seat.blank() && !roster_.node(seat.node()).up);
}

bool Steward::has_lost(const pb::View& view, const pb::Seat& seat) const {
  return roster_.node(seat.node()).up && !seat.blank() && is_current(view, seat) &&
         !is_sound(view, seat);
}

Placement Steward::placement() const {
  Placement placement(map_, roster_, [this](uint32_t node) { return is_overdue(node); });
  for (const auto& [group, state] : groups_) {
    if (state.changing_to) placement.replace(*state.changing_to);
  }
  return placement;
}

Task<> Steward::keep_reviewing() {
  tasks_.spawn(keep_removing_drained());
  tasks_.spawn(end_recovery());
  for (;;) {
    co_await roster_.reported().wait(runtime_.now() + 250ms);
    // For the other nodes' reports, and so that reviews take a small part of the time.
    co_await runtime_.sleep(std::clamp<Duration>(map_.views().size() * 200us, 5ms, 500ms));
    if (!roster_.complete()) continue;
    Review round{placement(), count_domains(map_), coming_group_size(map_.volume()), lane_damage()};
    std::vector<std::pair<int, GroupId>> nearest_to_loss;
    for (const auto& [group, view] : map_.views()) {
      if (view.seats().empty()) continue;
      nearest_to_loss.emplace_back(sound_members(view) - group.size, group);
      const auto& next = state_of(view).changing_to;
      for (const pb::Seat* seat : members_of(next ? *next : view)) {
        if (seat->role() != pb::LEARNER || seat->blank()) continue;
        ++round.learners[seat->node()];
        roster_.hurry(view);
      }
    }
    std::ranges::sort(nearest_to_loss);
    for (const auto& [margin, group] : nearest_to_loss) review(*map_.view(group), round);
    even_out(round);
    backlog_ = round.backlog;
    reviewed_at_ = runtime_.now();
    reviewed_version_ = map_.version();
  }
}

void Steward::review(const pb::View& view, Review& review) {
  const GroupId group = id_of(view.group());
  GroupState& state = groups_[group];
  const bool informed = std::ranges::all_of(members_of(view), [&](const pb::Seat* seat) {
    return !roster_.node(seat->node()).up || is_current(view, *seat);
  });
  if (state.changing_to || !informed) {
    ++review.backlog.failovers;
    return;
  }
  std::optional<Plan> plan = first_plan(view);
  if (std::ranges::any_of(view.seats(), [&](const pb::Seat& seat) {
        return plan && !is_sound(view, seat) && !may_do_without(view, seat, review);
      }))
    plan.reset();
  state.waits = plan && waits_for_holders(view, *plan, review);
  if (!plan) state.waiting_since = kNever;
  state.stranded = !plan || state.waits;
  roster_.set_stranded(group, state.stranded && !has_blank_seats(view) &&
                                  term_of(view.epoch()) >= map_.volume().recovered_term());
  if (!plan || state.waits) return;
  // A group that is short of members gets them back before anything else.
  if (view.lost() || plan->least_complete > 0) {
    begin_change(std::move(*plan), review);
  } else {
    improve(view, std::move(*plan), review);
  }
}

void Steward::improve(const pb::View& view, Plan plan, Review& review) {
  bool changes = hear_complaints(view) || has_blank_seats(view);
  changes |= drop_parity(view, plan, review);
  for (uint32_t position = 0; std::cmp_less(position, plan.wanted.seats_size()); ++position) {
    changes |= revise(view, plan, position, review);
  }
  changes |= tend_heir(view, plan, review);
  changes |= add_parity(view, plan.wanted, review);
  if (changes || move_misplaced(view, plan, review)) {
    begin_change(std::move(plan), review);
  } else if (!view.has_heir() && std::cmp_equal(sound_members(view), view.seats_size()) &&
             map_.in_use(id_of(view.group()))) {
    review.calm.insert(id_of(view.group()));
  }
}

void Steward::begin_change(Plan plan, Review& review) {
  const GroupState& state = state_of(plan.wanted);
  // Another loss may have to be accepted before this group can start.
  if (!plan.wanted.lost() || state.failures < kFailuresToShun) ++review.backlog.failovers;
  if (runtime_.now() >= state.retry_at) tasks_.spawn(change(std::move(plan)));
}

bool Steward::add_parity(const pb::View& view, pb::View& wanted, Review& review) {
  const GroupId group = id_of(view.group());
  const uint32_t next = view.seats_size();
  const uint32_t seats = group.size + wanted_parity(map_, group);
  if (next >= seats || has_blank_seats(view) || wanted.seats_size() != view.seats_size())
    return false;
  // No more than the group can keep once nodes are drained and the group size has changed.
  const bool lasts =
      next - group.size + std::max(group.size, review.coming_group_size) < review.domains;
  if (!lasts || !review.placement.spare(wanted, next, 0)) {
    if (!view.has_heir())
      review.backlog.parity_wanted = std::max(review.backlog.parity_wanted, seats - next);
    return false;
  }
  if (!move_to_spare(wanted, next, review)) return false;
  reached("parity bucket added");
  wanted.mutable_seats()->rbegin()->set_fresh(true);
  return true;
}

// True if the seat needs a new epoch.
bool Steward::revise(const pb::View& view, Plan& plan, uint32_t position, Review& review) {
  pb::View& wanted = plan.wanted;
  pb::Seat& seat = *wanted.mutable_seats(static_cast<int>(position));
  const Roster::Entry& node = roster_.node(seat.node());
  Backlog& backlog = review.backlog;
  const bool has_heir = view.has_heir() && view.heir().position() == position;
  if (!node.up) {
    const bool was_there = seat.role() != pb::ABSENT;
    seat.set_role(pb::ABSENT);

    if (has_heir) return was_there;
    if (!review.placement.spare(wanted, position, 0)) {
      backlog.without_spare += seat.fresh() ? 0 : 1;
    } else if (!is_overdue(seat)) {
      ++backlog.awaited;
    } else if (move_to_spare(wanted, position, review)) {
      reached("bucket rebuilt on a spare");
      return true;
    }
    return was_there;
  }
  if (is_shunned(view, seat.node()) &&
      sound_members(view) - (is_sound(view, seat) ? 1 : 0) >= view.group().size() &&
      may_do_without(view, view.seats(static_cast<int>(position)), review)) {
    ++backlog.awaited;
    const bool was_there = seat.role() != pb::ABSENT;
    seat.set_role(pb::ABSENT);
    return was_there;
  }
  const pb::MemberReport* report = report_of(view, seat);
  if (!is_sound(view, seat) && !seat.blank()) {
    // What a node that is being drained has not fetched yet, it need not.
    if (!stays(seat.node()) && !has_heir && review.placement.spare(wanted, position, 0)) {
      if (move_to_spare(wanted, position, review)) return true;
    }
    if (!may_learn(view, seat, review.placement)) {
      reached("rebuild does not fit");
      const bool was_there = seat.role() != pb::ABSENT;
      seat.set_role(pb::ABSENT);
      return (!has_heir && move_to_spare(wanted, position, review)) || was_there;
    }
    const uint64_t missing = review.placement.missing(view, seat);
    ++backlog.rebuilds;
    backlog.bytes_to_fetch += missing;
    if (seat.role() == pb::ABSENT &&
        !review.take_learner(seat.node(), runtime_.limits().learners_per_node))
      return false;
    if (seat.role() != pb::LEARNER) {
      if (seat.role() == pb::ABSENT) reached("member returned");
      review.placement.reserve(seat.node(), static_cast<int64_t>(missing));
      seat.set_role(pb::LEARNER);
      return true;
    }
  }
  if (seat.role() == pb::ABSENT) seat.set_role(pb::LEARNER);
  return report == nullptr || report->running_epoch() != view.epoch() ||
         (seat.role() == pb::LEARNER && report->whole());
}

// A full node among its members has a group refuse writes.
bool Steward::may_learn(const pb::View& view, const pb::Seat& seat,
                        const Placement& placement) const {
  const pb::MemberReport* report = report_of(view, seat);
  const uint64_t missing = placement.missing(view, seat);
  const bool only_catches_up = report != nullptr && missing <= map_.settings().block_size();
  if (seat.role() != pb::LEARNER)
    return (only_catches_up && report->whole()) || placement.has_room(seat.node(), missing + 1);
  if (report != nullptr && report->out_of_room()) return false;
  const pb::Report& node = roster_.node(seat.node()).report;
  return (only_catches_up && report->joined_epoch() >= view.epoch()) ||
         node.free() > missing + headroom_of(node.capacity()) / 2;
}

bool Steward::move_to_spare(pb::View& wanted, uint32_t position, Review& review) {
  const uint64_t size = review.placement.size_of(wanted, position);
  const auto spare = review.placement.spare(wanted, position, size + 1);
  ++(spare ? review.backlog.rebuilds : review.backlog.without_room);
  review.backlog.bytes_to_fetch += size;
  if (!spare || !review.take_learner(*spare, runtime_.limits().learners_per_node)) return false;
  review.placement.seat(wanted, position, *spare);
  return true;
}

// Two members cannot reach each other, though both answer the coordinator. One of them must go.
// If none can, it returns whether the group is to try without notices.
bool Steward::hear_complaints(const pb::View& view) {
  std::map<uint32_t, uint32_t> quarrels;
  for (const pb::Seat* member : members_of(view)) {
    const pb::Seat& seat = *member;
    const pb::MemberReport* report = report_of(view, seat);
    if (seat.role() == pb::ABSENT) continue;
    if (report == nullptr || report->running_epoch() != view.epoch()) return false;
    for (const uint32_t node : report->unheard()) {
      ++quarrels[node];
      ++quarrels[seat.node()];
    }
  }
  if (quarrels.empty()) return false;
  if (view.has_heir() && quarrels[view.heir().node()] > 0) {
    shun(view, view.heir().node());
    return false;
  }
  const pb::Seat* worst = nullptr;
  for (const pb::Seat& seat : view.seats()) {
    const bool needed = is_sound(view, seat) && sound_members(view) == view.group().size();
    if (quarrels[seat.node()] > 0 && !needed &&
        (worst == nullptr || quarrels[seat.node()] >= quarrels[worst->node()])) {
      worst = &seat;
    }
  }
  if (worst != nullptr) shun(view, worst->node());
  if (worst != nullptr || !view.has_baseline()) return false;
  reached("notices given up");
  groups_[id_of(view.group())].unwatched = true;
  return true;
}

void Steward::shun(const pb::View& view, uint32_t node) {
  reached("unreachable member left out");
  spdlog::warn("node {} and other members of {} cannot reach each other; leaving it out for now",
               node, describe(id_of(view.group())));
  groups_[id_of(view.group())].shunned_until[node] = runtime_.now() + runtime_.limits().shunned_for;
}

Task<> Steward::change(Plan plan) {
  const pb::View wanted = plan.wanted;
  const GroupId group = id_of(wanted.group());
  GroupState& state = groups_[group];
  const pb::View old = *map_.view(group);
  hold_to_lanes(old, plan, state);
  for (const pb::Seat* member : members_of(old)) {
    const pb::Seat* next = seat_of(wanted, NodeId{member->node()});
    if (member->role() != pb::ABSENT && !member->blank() && roster_.node(member->node()).up &&
        (next == nullptr || next->role() == pb::ABSENT))
      plan.leaving.push_back(*member);
  }
  state.unwatched &= !is_complete(old);
  plan.watches = !state.unwatched;
  state.changing_to = wanted;
  state.changing_from = old.epoch();
  ViewChange attempt(runtime_, caller_, ledger_, std::move(plan), roster_.last_grant(group));
  const Status changed = co_await attempt.run();
  state.changing_to.reset();
  state.dropping.reset();
  state.changed_at = runtime_.now();
  state.failures = changed ? 0 : state.failures + 1;
  if (changed) state.waiting_since = kNever;
  if (!changed) {
    reached("view change failed");
    spdlog::info("{} has no new epoch yet: {}", describe(group), changed.error().message);
    state.retry_at = runtime_.now() + std::min(state.failures, 10U) * 50ms;
    const auto culprit = attempt.culprit();
    if (culprit && state.failures >= kFailuresToShun) shun(old, *culprit);
  }
  if (changed && old.has_heir() && !wanted.has_heir() &&
      seat_of(wanted, NodeId{old.heir().node()}) != nullptr)
    ++moved_buckets_;
  roster_.hurry(old);
  roster_.hurry(wanted);
}

Task<> Steward::found(pb::View view) {
  const GroupId group = id_of(view.group());
  co_await ledger_.commit({std::move(view)});
  const pb::View* saved = map_.view(group);
  GroupState& state = groups_[group];
  state.stranded = false;
  if (saved != nullptr && !state.changing_to && has_blank_seats(*saved)) co_await change({*saved});
}

Task<> Steward::dissolve(GroupId group) {
  GroupState& state = groups_[group];
  if (state.changing_to) co_return;
  const pb::View old = *map_.view(group);
  pb::View& nothing = state.changing_to.emplace();
  *nothing.mutable_group() = old.group();
  nothing.set_epoch(ledger_.next_epoch());
  *nothing.mutable_rollbacks() = old.rollbacks();
  state.changing_from = old.epoch();
  roster_.set_stranded(group, false);
  co_await ledger_.commit({nothing});
  state = {};
  reached("group dissolved");
  roster_.hurry(old);
}

}  // namespace lhrs

#include "server/coordinator/steward.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"
#include "server/coordinator/view_change.h"

namespace lhrs {
namespace {

constexpr uint32_t kLearnersPerNode = 8;
constexpr Duration kShunnedFor = 15s;
constexpr uint32_t kFailuresToShun = 3;

}  // namespace

struct Steward::Review {
  Placement placement;
  std::map<uint32_t, uint32_t> learners;  // by node
  Backlog backlog;

  bool take_learner(uint32_t node) {
    if (learners[node] >= kLearnersPerNode) return false;
    ++learners[node];
    return true;
  }
};

Steward::Steward(Runtime& runtime, Caller& caller, Ledger& ledger, Roster& roster)
    : runtime_(runtime), caller_(caller), ledger_(ledger), map_(ledger.map()), roster_(roster) {}

const Steward::GroupState& Steward::state_of(const pb::View& view) const {
  static const GroupState untouched;
  const auto found = groups_.find(id_of(view.group()));
  return found == groups_.end() ? untouched : found->second;
}

const pb::MemberReport* Steward::report_of(const pb::View& view, const pb::Seat& seat) const {
  const Roster::Entry& node = roster_.node(seat.node());
  const auto found = node.members.find(id_of(view.group()));
  const bool held = found != node.members.end() && found->second->position() == seat.position();
  return node.up && held ? found->second : nullptr;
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
  return seat.role() == pb::ACTIVE && !is_current(view, seat) && state_of(view).failures == 0 &&
         (report != nullptr ? report->joined_epoch() < view.epoch() : !state_of(view).changing_to);
}

uint32_t Steward::sound_members(const pb::View& view) const {
  return std::ranges::count_if(view.seats(),
                               [&](const auto& seat) { return is_sound(view, seat); });
}

bool Steward::serving(GroupId group) const {
  const pb::View* view = map_.view(group);
  if (view == nullptr || has_blank_seats(*view)) return false;
  return std::ranges::all_of(view->seats(), [&](const pb::Seat& seat) {
    const pb::MemberReport* report = report_of(*view, seat);
    return seat.role() == pb::ABSENT ||
           (report != nullptr && report->running_epoch() == view->epoch());
  });
}

bool Steward::can_form_view(const pb::View& view) const {
  const auto up = std::ranges::count_if(
      view.seats(), [this](const pb::Seat& seat) { return roster_.node(seat.node()).up; });
  if (has_blank_seats(view)) return up >= map_.group_size();
  // With parity of a group size or more, a later view may have formed among the members unheard.
  const bool gathered = term_of(view.epoch()) < map_.volume().recovered_term();
  if (gathered && view.seats_size() - up >= map_.group_size()) return false;
  return sound_members(view) >= map_.group_size();
}

uint64_t Steward::size_of(const pb::View& view, uint32_t position) const {
  const GroupId group = id_of(view.group());
  uint64_t size = 0;
  for (uint32_t column = 0; column < map_.group_size(); ++column) {
    if (!covers(position, column, map_.group_size())) continue;
    size = std::max(
        size, roster_.bucket(group.file, group.number * map_.group_size() + column).data_bytes());
  }
  return size;
}

Placement Steward::placement() const {
  Placement placement(map_, roster_);
  for (const auto& [group, state] : groups_) {
    if (state.changing_to) placement.count(*state.changing_to);
  }
  return placement;
}

Task<> Steward::keep_reviewing() {
  for (;;) {
    co_await roster_.reported().wait(runtime_.now() + 250ms);
    co_await runtime_.sleep(5ms);  // for the other nodes' reports
    if (!roster_.complete()) continue;
    Review round{placement(), {}, {}};
    std::vector<std::pair<uint32_t, GroupId>> nearest_to_loss;
    for (const auto& [group, view] : map_.views()) {
      nearest_to_loss.emplace_back(sound_members(view), group);
      const auto& next = state_of(view).changing_to;
      for (const pb::Seat& seat : (next ? *next : view).seats()) {
        if (seat.role() == pb::LEARNER && !seat.blank()) ++round.learners[seat.node()];
      }
    }
    std::ranges::sort(nearest_to_loss);
    for (const auto& [sound, group] : nearest_to_loss) review(*map_.view(group), round);
    backlog_ = round.backlog;
    if (backlog_.rebuilds > 0) roster_.hurry();
  }
}

void Steward::review(const pb::View& view, Review& review) {
  const GroupId group = id_of(view.group());
  GroupState& state = groups_[group];
  const bool informed = std::ranges::all_of(view.seats(), [&](const pb::Seat& seat) {
    return !roster_.node(seat.node()).up || is_current(view, seat);
  });
  if (state.changing_to || !informed) {
    ++review.backlog.failovers;
    return;
  }
  const bool possible = can_form_view(view);
  roster_.set_stranded(group, !possible && !has_blank_seats(view) &&
                                  term_of(view.epoch()) >= map_.volume().recovered_term());
  if (!possible) return;
  hear_complaints(view);
  pb::View wanted = view;
  bool changes = has_blank_seats(view);
  for (uint32_t position = 0; std::cmp_less(position, view.seats_size()); ++position) {
    changes |= revise(view, wanted, position, review);
  }
  const uint32_t seats = map_.group_size() + wanted_parity(map_, group);
  if (const uint32_t next = view.seats_size(); next < seats && !has_blank_seats(view)) {
    if (!review.placement.spare(view, next, 0)) {
      review.backlog.parity_wanted = std::max(review.backlog.parity_wanted, seats - next);
    } else if (move_to_spare(wanted, next, review)) {
      reached("parity bucket added");
      wanted.mutable_seats()->rbegin()->set_fresh(true);
      changes = true;
    }
  }
  if (!changes) return;
  // Another loss may have to be accepted before this group can start.
  if (!view.lost() || state.failures < kFailuresToShun) ++review.backlog.failovers;
  if (runtime_.now() >= state.retry_at) tasks_.spawn(change(std::move(wanted)));
}

// True if the seat needs a new epoch.
bool Steward::revise(const pb::View& view, pb::View& wanted, uint32_t position, Review& review) {
  pb::Seat& seat = *wanted.mutable_seats(static_cast<int>(position));
  const Roster::Entry& node = roster_.node(seat.node());
  Backlog& backlog = review.backlog;
  if (!node.up) {
    const bool was_there = seat.role() != pb::ABSENT;
    seat.set_role(pb::ABSENT);
    const Duration away = runtime_.now() - node.down_since;
    if (!review.placement.spare(wanted, position, 0)) {
      backlog.without_spare += seat.fresh() ? 0 : 1;
    } else if (away < from_milliseconds(map_.settings().rebuild_after_ms()) && !seat.blank()) {
      ++backlog.awaited;
    } else if (move_to_spare(wanted, position, review)) {
      reached("bucket rebuilt on a spare");
      return true;
    }
    return was_there;
  }
  if (runtime_.now() < groups_[id_of(view.group())].shunned_until[seat.node()] &&
      sound_members(view) - (is_sound(view, seat) ? 1 : 0) >= map_.group_size()) {
    ++backlog.awaited;
    const bool was_there = seat.role() != pb::ABSENT;
    seat.set_role(pb::ABSENT);
    return was_there;
  }
  const pb::MemberReport* report = report_of(view, seat);
  if (!is_sound(view, seat) && !seat.blank()) {
    const uint64_t size = size_of(view, position);
    const uint64_t missing = size - std::min(size, report == nullptr ? 0 : report->stored_bytes());
    ++(node.report.free() == 0 && missing > 0 ? backlog.without_room : backlog.rebuilds);
    backlog.bytes_to_fetch += missing;
  }
  if (seat.role() == pb::ABSENT) {
    if (!review.take_learner(seat.node())) return false;
    reached("member returned");
    seat.set_role(pb::LEARNER);
    return true;
  }
  return report == nullptr || report->running_epoch() != view.epoch() ||
         (seat.role() == pb::LEARNER && report->whole());
}

bool Steward::move_to_spare(pb::View& wanted, uint32_t position, Review& review) {
  const uint64_t size = size_of(wanted, position);
  const auto spare = review.placement.spare(wanted, position, size);
  ++(spare ? review.backlog.rebuilds : review.backlog.without_room);
  review.backlog.bytes_to_fetch += size;
  if (!spare || !review.take_learner(*spare)) return false;
  review.placement.seat(wanted, position, *spare);
  return true;
}

// Two members cannot reach each other, though both answer the coordinator. One of them must go.
void Steward::hear_complaints(const pb::View& view) {
  std::map<uint32_t, uint32_t> quarrels;
  for (const pb::Seat& seat : view.seats()) {
    const pb::MemberReport* report = report_of(view, seat);
    if (seat.role() == pb::ABSENT) continue;
    if (report == nullptr || report->running_epoch() != view.epoch()) return;
    for (const uint32_t node : report->unheard()) {
      ++quarrels[node];
      ++quarrels[seat.node()];
    }
  }
  const pb::Seat* worst = nullptr;
  for (const pb::Seat& seat : view.seats()) {
    const bool needed = is_sound(view, seat) && sound_members(view) == map_.group_size();
    if (quarrels[seat.node()] > 0 && !needed &&
        (worst == nullptr || quarrels[seat.node()] >= quarrels[worst->node()])) {
      worst = &seat;
    }
  }
  if (worst != nullptr) shun(view, worst->node());
}

void Steward::shun(const pb::View& view, uint32_t node) {
  reached("unreachable member left out");
  spdlog::warn("node {} and other members of {} cannot reach each other; leaving it out for now",
               node, describe(id_of(view.group())));
  groups_[id_of(view.group())].shunned_until[node] = runtime_.now() + kShunnedFor;
}

Task<> Steward::change(pb::View wanted) {
  const GroupId group = id_of(wanted.group());
  GroupState& state = groups_[group];
  state.changing_to = wanted;
  ViewChange attempt(runtime_, caller_, ledger_, std::move(wanted), roster_.last_grant(group));
  const Status changed = co_await attempt.run();
  state.changing_to.reset();
  state.changed_at = runtime_.now();
  state.failures = changed ? 0 : state.failures + 1;
  if (!changed) {
    reached("view change failed");
    spdlog::info("{} has no new epoch yet: {}", describe(group), changed.error().message);
    state.retry_at = runtime_.now() + std::min(state.failures, 10U) * 50ms;
    const auto culprit = attempt.culprit();
    if (culprit && state.failures >= kFailuresToShun) shun(*map_.view(group), *culprit);
  }
  roster_.hurry();
}

Result<pb::View> Steward::without_lost_buckets(GroupId group, Placement& placement) const {
  const pb::View* known = map_.view(group);
  LET(pb::View view,
      known != nullptr ? *known : placement.new_group(group, wanted_parity(map_, group)));
  view.set_lost(true);
  const auto parities = view.mutable_seats()->begin() + map_.group_size();
  for (auto seat = view.mutable_seats()->begin(); seat != parities; ++seat) {
    if (known != nullptr && is_sound(*known, *seat)) continue;
    seat->set_blank(true);
    seat->set_role(pb::LEARNER);
    if (roster_.node(seat->node()).up) continue;
    const auto parity =
        std::find_if(parities, view.mutable_seats()->end(),
                     [this](const pb::Seat& other) { return roster_.node(other.node()).up; });
    if (const auto spare = placement.spare(view, seat->position(), 0)) {
      placement.seat(view, seat->position(), *spare);
    } else if (parity != view.mutable_seats()->end()) {
      const uint32_t down = seat->node();
      seat->set_node(parity->node());
      parity->set_node(down);
    } else {
      return invalid(fmt::format("fewer than {} failure domains are up; start more nodes first",
                                 map_.group_size()));
    }
  }
  return view;
}

Task<Status> Steward::accept_loss() {
  // A group that is merely between two epochs must not be given up.
  const auto settled = [this] { return roster_.complete() && backlog_.failovers == 0; };
  const Time start = runtime_.now();
  co_await roster_.reported().until([&] { return runtime_.now() > start + 1s; });
  if (!co_await roster_.reported().until(settled, start + 20s)) {
    co_return unavailable("groups are still changing; try again");
  }
  // A bucket that has split already has handed its records to the next one.
  co_await ledger_.commit({}, [this](pb::Volume& volume) {
    for (const FileId file : {FileId::kBlocks, FileId::kNames}) {
      const FileImage image = map_.image(file);
      if (roster_.bucket(file, raw(image.split_pointer())).level() <= image.level()) continue;
      volume.mutable_files(raw(file))->set_buckets(image.buckets() + 1);
    }
  });
  const std::vector<GroupId> in_use = map_.groups();
  std::set<GroupId> groups(in_use.begin(), in_use.end());
  for (const auto& [group, view] : map_.views()) {
    if (view.epoch() != 0) groups.insert(group);
  }
  Placement places = placement();
  std::vector<pb::View> views;
  for (const GroupId group : groups) {
    const pb::View* view = map_.view(group);
    if (view != nullptr && sound_members(*view) >= map_.group_size()) continue;
    CO_LET(views.emplace_back(), without_lost_buckets(group, places));
    reached("loss accepted");
    spdlog::warn("giving up the lost data buckets of {}", describe(group));
  }
  co_await ledger_.commit(std::move(views));
  co_return Ok{};
}

}  // namespace lhrs

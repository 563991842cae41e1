#include "server/coordinator/failover/seat_repair.h"

#include "common/runtime/coverage.h"
#include "server/coordinator/failover/restart.h"

namespace lhrs {
namespace {

// A member with little to fetch costs mostly its view changes, for which its group pauses.
constexpr uint32_t kReturnsPerLearner = 16;

bool has_little_to_fetch(const Round& round, const pb::View& view, const pb::Seat& seat) {
  const uint64_t most = round.limits.blocks_of_a_short_return;
  return round.placement.size_of(view, position_of(seat)) <=
             most * round.health.map.settings().block_size() ||
         count_missed(round.health, view, seat) <= most;
}

// True if it was not absent yet.
bool leave_out(pb::Seat& seat) {
  const bool was_there = seat.role() != pb::ABSENT;
  seat.set_role(pb::ABSENT);
  return was_there;
}

// The group keeps a parity bucket's worth of protection without it.
bool can_spare(const Round& round, const pb::View& view, const pb::View& wanted,
               const pb::Seat& seat) {
  const GroupHealth& health = round.health;
  const auto others = std::ranges::count_if(wanted.seats(), [&](const pb::Seat& other) {
    return &other != &seat && health.is_in_sync(view, other) &&
           !health.is_excluded(view, node_of(other));
  });
  return !seat.blank() && std::cmp_greater(others, view.group().size()) &&
         round.failover->may_do_without(view, seat);
}

bool repair_dead_seat(Round& round, const pb::View& view, pb::View& wanted, Position position) {
  pb::Seat& seat = seat_at(&wanted, position);
  const bool was_there = leave_out(seat);
  if (has_successor_at(view, position)) return was_there;
  if (!round.placement.spare(wanted, position, 0)) {
    round.work.without_spare += seat.fresh() ? 0 : 1;
  } else if (!round.health.is_overdue(seat) && !round.health.lags_for_good(node_of(seat))) {
    ++round.work.awaited;
  } else if (round.move_to_spare(wanted, position)) {
    reached("bucket rebuilt on a spare");
    return true;
  }
  return was_there;
}

// For a member that is up and lacks something. Nothing if it is a learner already, and stays one.
std::optional<bool> repair_stale_seat(Round& round, const pb::View& view, pb::View& wanted,
                                      Position position) {
  pb::Seat& seat = seat_at(&wanted, position);
  const bool may_move = !has_successor_at(view, position);
  // What a node that is being drained has not fetched yet, it need not.
  if (!round.health.stays(node_of(seat)) && may_move &&
      round.placement.spare(wanted, position, 0) && round.move_to_spare(wanted, position))
    return true;
  if (!round.may_learn(view, seat)) {
    reached("rebuild does not fit");
    const bool was_there = leave_out(seat);
    return (may_move && round.move_to_spare(wanted, position)) || was_there;
  }
  const uint64_t missing = round.placement.missing(view, seat);
  ++round.work.rebuilds;
  round.work.bytes_to_fetch += missing;
  if (seat.role() == pb::LEARNER) return std::nullopt;
  if (seat.role() == pb::ABSENT) {
    const uint32_t most = round.most_learners(view) *
                          (has_little_to_fetch(round, view, seat) ? kReturnsPerLearner : 1);
    if (!round.take_learner(node_of(seat), most)) return false;
    reached("member returned");
  }
  round.placement.reserve(node_of(seat), static_cast<int64_t>(missing));
  seat.set_role(pb::LEARNER);
  return true;
}

}  // namespace

bool repair_seat(Round& round, const pb::View& view, pb::View& wanted, Position position,
                 std::optional<NodeId> unreachable) {
  const GroupHealth& health = round.health;
  pb::Seat& seat = seat_at(&wanted, position);
  if (!health.is_up(seat)) return repair_dead_seat(round, view, wanted, position);
  if (health.lags(node_of(seat)) && can_spare(round, view, wanted, seat)) {
    reached("slow member left out");
    return repair_dead_seat(round, view, wanted, position);
  }
  const bool in_sync = health.is_in_sync(view, seat);
  if ((node_of(seat) == unreachable || health.is_excluded(view, node_of(seat))) &&
      health.members_in_sync(view) - (in_sync ? 1 : 0) >= view.group().size() &&
      round.failover->may_do_without(view, seat_at(view, position))) {
    ++round.work.awaited;
    return leave_out(seat);
  }
  if (!in_sync && !seat.blank()) {
    if (const auto changes = repair_stale_seat(round, view, wanted, position)) return *changes;
  }
  if (seat.role() == pb::ABSENT) seat.set_role(pb::LEARNER);
  const pb::MemberReport* report = health.report_of(view, seat);
  return report == nullptr || report->running_epoch() != view.epoch() ||
         (seat.role() == pb::LEARNER && report->whole());
}

}  // namespace lhrs

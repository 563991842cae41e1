#include "server/coordinator/lhg/lane_damage.h"

#include "server/coordinator/failover/restart.h"

namespace lhrs {
namespace {

bool is_in_lane(const pb::View& view, const pb::Seat& seat) {
  return id_of(view.group()).file == FileId::kBlocks &&
         is_data(position_of(seat), view.group().size()) && !has_blank_seats(view);
}

// The seat is a data bucket of `blocks` that serves, so its lane is damaged if it goes.
bool guards_lane(const pb::View& view, const pb::Seat& seat) {
  return is_in_lane(view, seat) && seat.role() == pb::ACTIVE;
}

bool learns_lane(const pb::View& view, const pb::Seat& seat) {
  return is_in_lane(view, seat) && seat.role() == pb::LEARNER;
}

// The seat has missed nothing, and its group can take no write until it is back.
bool is_about_to_return(const GroupHealth& health, const pb::View& view, Position position) {
  const auto is_lost = [&](const pb::Seat& seat) {
    return seat.role() == pb::ACTIVE && health.is_up(seat) && !health.is_in_sync(view, seat);
  };
  const auto is_informed = [&](const pb::Seat& seat) {
    const NodeReports::Entry& node = health.reports.node(seat);
    return !node.up || node.asked_at >= health.reports.changed_at();
  };
  if (!view.has_baseline() || has_blank_seats(view) ||
      health.members_in_sync(view) >= view.group().size() ||
      std::ranges::none_of(view.seats(), is_lost) ||
      !std::ranges::all_of(view.seats(), is_informed))
    return false;
  const auto plan = plan_revival(health, view);
  return plan && seat_at(plan->wanted, position).role() == pb::ACTIVE;
}

// A learner with all its bytes guards its lane once it is promoted. But a group that has lost
// another data member can promote it only in the very view that goes on without that one.
bool awaits_promotion(const GroupHealth& health, const pb::View& view, const pb::Seat& seat) {
  return seat.role() != pb::ACTIVE &&
         std::ranges::none_of(view.seats(), [&](const pb::Seat& other) {
           return guards_lane(view, other) && !health.is_in_sync(view, other);
         });
}

}  // namespace

void constrain_to_lanes(const GroupHealth& health, const pb::View& old, ViewPlan& plan) {
  const auto is_invited = [&](const pb::Seat& seat) {
    return seat_at(plan.wanted, position_of(seat)).role() != pb::ABSENT;
  };
  for (const pb::Seat& seat : old.seats()) {
    if (!guards_lane(old, seat)) continue;
    if (health.is_in_sync(old, seat) && is_invited(seat)) {
      plan.needed.push_back(position_of(seat));
    } else {
      plan.dropping = position_of(seat);
    }
  }
  const bool drops_guard = plan.dropping.has_value();
  for (const pb::Seat& seat : old.seats()) {
    if (!learns_lane(old, seat)) continue;
    if (health.is_in_sync(old, seat) && (drops_guard || is_invited(seat))) {
      plan.needed.push_back(position_of(seat));
    } else if (!plan.dropping) {
      // So that no other group counts on its promotion meanwhile.
      plan.dropping = position_of(seat);
    }
  }
}

LaneDamage::LaneDamage(const GroupHealth& health, bool given_up)
    : health_(health),
      // A coordinator that has to rebuild its state must find that the parity protects again.
      parity_is_damaged_(
          given_up || health.map.volume().unprotected() ||
          !health.reports.half_have_stored(health.map.volume().protection_version())) {
  for (const GroupId group : health.map.groups()) {
    const pb::View* view = health.map.view(group);
    if (group.file == FileId::kParity)
      parity_is_damaged_ |= view == nullptr || health.members_in_sync(*view) == 0;
    if (group.file != FileId::kBlocks) continue;
    // A view that is not known may have left any lane out.
    const bool is_unknown = view == nullptr || may_be_superseded(health, *view);
    for (uint32_t column = 0; column < group.size; ++column) {
      const Position position = data_position(column);
      const bool in_sync = view != nullptr && health.is_in_sync(*view, seat_at(*view, position));
      if (!in_sync) damaged_.insert(position);
      if (is_unknown || health.history(group).dropping == position) {
        left_out_.insert(position);
        lacking_.insert(position);
        continue;
      }
      const pb::Seat& seat = seat_at(*view, position);
      if (is_in_lane(*view, seat) && seat.role() != pb::ACTIVE && !seat.given_up())
        left_out_.insert(position);
      if ((!in_sync || awaits_promotion(health, *view, seat)) &&
          !is_about_to_return(health, *view, position))
        lacking_.insert(position);
    }
  }
}

bool LaneDamage::may_do_without(const pb::View& view, const pb::Seat& seat) {
  // Another group may have gone on without a second lane, counting on this learner's promotion. It
  // must then miss no write. One that is up and incomplete has nothing to keep.
  if (learns_lane(view, seat) && !seat.given_up() &&
      (!health_.is_up(seat) || health_.is_in_sync(view, seat)))
    return left_out_.size() == left_out_.count(position_of(seat));
  if (!guards_lane(view, seat)) return true;
  if (parity_is_damaged_ || lacking_.size() > lacking_.count(position_of(seat))) return false;
  lacking_.insert(position_of(seat));
  return true;
}

bool LaneDamage::is_beyond_parity(const pb::View& view) const {
  return damaged_lanes() > 1 && id_of(view.group()).file == FileId::kBlocks &&
         std::any_of(view.seats().begin(), view.seats().begin() + view.group().size(),
                     [&](const pb::Seat& seat) { return !health_.is_in_sync(view, seat); });
}

}  // namespace lhrs

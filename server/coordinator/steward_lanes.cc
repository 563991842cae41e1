// The steward's part in lhg. What a witness writes as a stand-in can only be read back with the
// other lanes and the parity file, so it must not stand in while any of those is damaged.
#include "common/addressing/settings.h"
#include "server/coordinator/steward.h"

namespace lhrs {

Steward::LaneDamage Steward::lane_damage() const {
  LaneDamage damage;
  if (scheme_of(map_.settings()) != SchemeKind::kLhg) return damage;
  const pb::Volume& volume = map_.volume();
  // A coordinator that has to rebuild its state must find that the parity protects again.
  damage.parity_unsound = parity_is_given_up || volume.unprotected() ||
                          !roster_.half_have_stored(volume.protection_version());
  for (const GroupId group : map_.groups()) {
    const pb::View* view = map_.view(group);
    if (group.file == FileId::kParity)
      damage.parity_unsound |= view == nullptr || sound_members(*view) == 0;
    if (group.file != FileId::kBlocks) continue;
    for (uint32_t column = 0; column < group.size; ++column) {
      const pb::Seat* seat = view == nullptr ? nullptr : &view->seats(static_cast<int>(column));
      if (seat == nullptr || !is_sound(*view, *seat)) damage.unsound.insert(column);
      if (seat == nullptr || state_of(group).dropping == column ||
          ((!is_sound(*view, *seat) || seat->role() != pb::ACTIVE) &&
           !is_about_to_return(*view, column)))
        damage.lacking.insert(column);
    }
  }
  return damage;
}

// The seat has missed nothing, and its group can take no write until it is back.
bool Steward::is_about_to_return(const pb::View& view, uint32_t position) const {
  const auto is_lost = [&](const pb::Seat& seat) {
    return seat.role() == pb::ACTIVE && roster_.node(seat.node()).up && !is_sound(view, seat);
  };
  const auto is_informed = [this](const pb::Seat& seat) {
    const Roster::Entry& node = roster_.node(seat.node());
    return !node.up || node.asked_at >= roster_.changed_at();
  };
  if (!view.has_baseline() || has_blank_seats(view) || sound_members(view) >= view.group().size() ||
      std::ranges::none_of(view.seats(), is_lost) ||
      !std::ranges::all_of(view.seats(), is_informed))
    return false;
  const auto plan = revival(view);
  return plan && plan->wanted.seats(static_cast<int>(position)).role() == pb::ACTIVE;
}

bool Steward::guards(const pb::View& view, const pb::Seat& seat) const {
  return scheme_of(map_.settings(), id_of(view.group()).file) == SchemeKind::kLhg &&
         seat.position() < view.group().size() && seat.role() == pb::ACTIVE &&
         !has_blank_seats(view);
}

bool Steward::may_do_without(const pb::View& view, const pb::Seat& seat, Review& review) const {
  if (!guards(view, seat)) return true;
  std::set<uint32_t>& lacking = review.damage.lacking;
  if (review.damage.parity_unsound || lacking.size() > lacking.count(seat.position())) return false;
  lacking.insert(seat.position());
  return true;
}

void Steward::hold_to_lanes(const pb::View& view, Plan& plan, GroupState& state) const {
  for (const pb::Seat& seat : view.seats()) {
    if (!guards(view, seat)) continue;
    if (is_sound(view, seat) &&
        plan.wanted.seats(static_cast<int>(seat.position())).role() != pb::ABSENT) {
      plan.needed.push_back(seat.position());
    } else {
      state.dropping = seat.position();
    }
  }
}

}  // namespace lhrs

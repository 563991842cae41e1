#include "server/coordinator/placement/parity_seats.h"

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/placement/parity_levels.h"

namespace lhrs {

bool add_parity(Round& round, const pb::View& view, ViewPlan& plan) {
  const GroupId group = id_of(view.group());
  const uint32_t seats = view.seats_size();
  const uint32_t wanted = group.size + wanted_parity(round.health.map, group);
  if (seats >= wanted || has_blank_seats(view) || plan.wanted.seats_size() != view.seats_size())
    return false;
  // No more than the group can keep once nodes are drained and the group size has changed.
  const bool lasts =
      seats - group.size + std::max(group.size, round.coming_group_size) < round.domains;
  const Position next{seats};
  if (!lasts || !round.placement.spare(plan.wanted, next, 0)) {
    if (!view.has_successor())
      round.work.parity_wanted = std::max(round.work.parity_wanted, wanted - seats);
    return false;
  }
  if (!round.move_to_spare(plan.wanted, next)) return false;
  reached("parity bucket added");
  seat_at(&plan.wanted, next).set_fresh(true);
  return true;
}

bool drop_parity(const Round& round, const pb::View& view, ViewPlan& plan) {
  const GroupHealth& health = round.health;
  const GroupId group = id_of(view.group());
  uint32_t keep = group.size + intended_parity(health.map.volume(), group.file);
  // The last one may have been added in the moment in which a drain was accepted.
  if (std::ranges::any_of(view.seats(),
                          [&](const pb::Seat& seat) { return !health.stays(node_of(seat)); }))
    keep = std::clamp(round.domains, group.size + least_parity(health.map.settings(), group.file),
                      keep);
  if (std::cmp_less_equal(view.seats_size(), keep) || view.has_successor() || has_blank_seats(view))
    return false;
  const auto end = view.seats().begin() + keep;
  const auto in_sync = std::count_if(view.seats().begin(), end, [&](const pb::Seat& seat) {
    return health.is_in_sync(view, seat);
  });
  // A dead node's seat may have no spare but the nodes that this frees.
  const auto stuck = std::count_if(view.seats().begin(), end, [&](const pb::Seat& seat) {
    return health.is_overdue(seat) && !round.placement.spare(view, position_of(seat), 0);
  });
  if (in_sync + stuck < keep || in_sync < group.size) return false;
  const auto repairs = [&](const pb::Seat& seat) {
    const pb::MemberReport* report = health.report_of(view, seat);
    return report != nullptr && report->repairing();
  };
  const auto is_expected = [&](const pb::Seat& seat) { return round.expects_back(view, seat); };
  if (std::any_of(view.seats().begin(), end, repairs) ||
      std::any_of(end, view.seats().end(), is_expected))
    return false;
  plan.wanted.mutable_seats()->DeleteSubrange(static_cast<int>(keep),
                                              view.seats_size() - static_cast<int>(keep));
  plan.least_complete = in_sync;
  reached("parity bucket dropped");
  return true;
}

}  // namespace lhrs

#include "server/coordinator/placement/round.h"

#include "common/addressing/headroom.h"
#include "server/coordinator/placement/parity_levels.h"

namespace lhrs {

Round::Round(const GroupHealth& health, const SchemeRules& scheme, const Limits& limits)
    : health(health),
      limits(limits),
      placement(health, scheme),
      failover(scheme.failover(health)),
      domains(count_domains(health.map)),
      coming_group_size(lhrs::coming_group_size(health.map.volume())) {}

uint32_t Round::most_learners(const pb::View& view) const {
  return limits.learners_per_node * (health.members_in_sync(view) <= view.group().size() ? 2 : 1);
}

bool Round::take_learner(NodeId node, uint32_t most) {
  if (learners[node] >= most) return false;
  ++learners[node];
  return true;
}

bool Round::move_to_spare(pb::View& wanted, Position position) {
  const uint64_t size = placement.size_of(wanted, position);
  const auto spare = placement.spare(wanted, position, size + 1);
  ++(spare ? work.rebuilds : work.without_room);
  work.bytes_to_fetch += size;
  if (!spare || !take_learner(*spare, most_learners(wanted))) return false;
  placement.seat(wanted, position, *spare);
  return true;
}

bool Round::may_learn(const pb::View& view, const pb::Seat& seat) const {
  const pb::MemberReport* report = health.report_of(view, seat);
  const uint64_t missing = placement.missing(view, seat);
  const bool only_catches_up = report != nullptr && missing <= health.map.settings().block_size();
  if (seat.role() != pb::LEARNER)
    return (only_catches_up && report->whole()) || placement.has_room(node_of(seat), missing + 1);
  if (report != nullptr && report->out_of_room()) return false;
  const pb::Report& node = health.reports.node(seat).report;
  return (only_catches_up && report->joined_epoch() >= view.epoch()) ||
         node.free() > missing + headroom_of(node.capacity()) / 2;
}

bool Round::expects_back(const pb::View& view, const pb::Seat& seat) const {
  if (seat.fresh() || !health.stays(node_of(seat)) || health.lags_for_good(node_of(seat)))
    return false;
  if (!health.is_up(seat)) return !health.is_overdue(seat);
  return seat.role() != pb::ACTIVE && health.report_of(view, seat) != nullptr &&
         may_learn(view, seat);
}

}  // namespace lhrs

#include "server/coordinator/failover/partition.h"

namespace lhrs {

PartitionRemedy plan_around_partition(const GroupHealth& health, const pb::View& view) {
  std::map<NodeId, uint32_t> complaints;
  for (const pb::Seat* seat : members_of(view)) {
    if (seat->role() == pb::ABSENT) continue;
    const pb::MemberReport* report = health.report_of(view, *seat);
    if (report == nullptr || report->running_epoch() != view.epoch()) return {};
    for (const uint32_t node : report->unheard()) {
      ++complaints[NodeId{node}];
      ++complaints[node_of(*seat)];
    }
  }
  if (complaints.empty()) return {};
  if (view.has_successor() && complaints[node_of(view.successor())] > 0)
    return {node_of(view.successor())};
  std::optional<NodeId> worst;
  for (const pb::Seat& seat : view.seats()) {
    const bool needed =
        health.is_in_sync(view, seat) && health.members_in_sync(view) == view.group().size();
    const uint32_t count = complaints[node_of(seat)];
    if (count > 0 && !needed && (!worst || count >= complaints[*worst])) worst = node_of(seat);
  }
  return {worst, !worst && view.has_baseline()};
}

}  // namespace lhrs

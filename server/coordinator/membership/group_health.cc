#include "server/coordinator/membership/group_health.h"

namespace lhrs {

const GroupHistory& GroupHealth::history(GroupId group) const {
  static const GroupHistory untouched;
  const auto found = histories.find(group);
  return found == histories.end() ? untouched : found->second;
}

bool GroupHealth::stays(NodeId node) const {
  const pb::NodeInfo* info = map.node(node);
  return info != nullptr && !info->draining();
}

bool GroupHealth::is_overdue(NodeId node) const {
  const NodeReports::Entry& entry = reports.node(node);
  return !entry.up && (!stays(node) || now - entry.down_since >=
                                           from_milliseconds(map.settings().rebuild_after_ms()));
}

bool GroupHealth::is_overdue(const pb::Seat& seat) const {
  return is_overdue(node_of(seat)) || (seat.blank() && !is_up(seat));
}

bool GroupHealth::lags_for_good(NodeId node) const {
  return lags(node) && (!stays(node) || now - reports.node(node).lag.since() >=
                                            from_milliseconds(map.settings().rebuild_after_ms()));
}

bool GroupHealth::is_excluded(const pb::View& view, NodeId node) const {
  if (reports.node(node).report.stopping()) return true;
  const auto& excluded = history(view).excluded_until;
  const auto found = excluded.find(node);
  return found != excluded.end() && now < found->second;
}

bool GroupHealth::has_reported(const pb::View& view, const pb::Seat& seat) const {
  const GroupHistory& past = history(view);
  return !past.changing_to && reports.node(seat).asked_at >= past.changed_at;
}

bool GroupHealth::is_in_sync(const pb::View& view, const pb::Seat& seat) const {
  if (seat.role() == pb::ABSENT || seat.blank()) return false;
  const pb::MemberReport* report = report_of(view, seat);
  if (report != nullptr && report->whole() && report->joined_epoch() >= view.epoch()) return true;
  // The report may be from before the view, in which the member was found complete.
  const GroupHistory& past = history(view);
  const bool is_newest = !past.changing_to || past.changing_from < epoch_of(view);
  return is_up(seat) && seat.role() == pb::ACTIVE && !has_reported(view, seat) &&
         past.failures == 0 &&
         (report != nullptr ? report->joined_epoch() < view.epoch() : is_newest);
}

uint32_t GroupHealth::members_in_sync(const pb::View& view) const {
  return std::ranges::count_if(view.seats(),
                               [&](const pb::Seat& seat) { return is_in_sync(view, seat); });
}

bool GroupHealth::has_lost(const pb::View& view, const pb::Seat& seat) const {
  return is_up(seat) && !seat.blank() && has_reported(view, seat) && !is_in_sync(view, seat);
}

bool GroupHealth::is_serving(GroupId group) const {
  const pb::View* view = map.view(group);
  if (view == nullptr || has_blank_seats(*view)) return false;
  return std::ranges::all_of(members_of(*view), [&](const pb::Seat* seat) {
    const pb::MemberReport* report = report_of(*view, *seat);
    return seat->role() == pb::ABSENT ||
           (report != nullptr && report->running_epoch() == view->epoch());
  });
}

}  // namespace lhrs

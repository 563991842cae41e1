#include "server/coordinator/growth/receivers.h"

#include "common/addressing/headroom.h"
#include "common/addressing/scheme_registry.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/growth/steps.h"
#include "server/coordinator/placement/in_place.h"
#include "server/coordinator/placement/parity_levels.h"

namespace lhrs {
namespace {

Error no_room() { return {Code::kNoSpace, "a node's disk is full; free some space, or add nodes"}; }

}  // namespace

// A new group must protect the records as well as the volume promises; after a change of the group
// size, as well as the old one did.
Status Receivers::check_protection(const pb::FileState& next) const {
  const pb::View* from = map_.view(group_at(file_, next.sender()));
  const pb::View* to = map_.view(group_at(file_, next.receiver()));
  if (from == nullptr || to == nullptr) return unavailable("a group is not known");
  if (was_merge(next)) return Ok{};
  const auto margin = [&](const pb::View& view) {
    const auto built = std::ranges::count(view.seats(), false, &pb::Seat::fresh);
    return (was_split(next) ? built : groups_.health().members_in_sync(view)) -
           int64_t{view.group().size()};
  };
  const int64_t most =
      was_split(next) ? map_.settings().parity() : intended_parity(map_.volume(), file_);
  if (margin(*to) >=
      std::min({margin(*from), most, int64_t{count_domains(map_)} - to->group().size()}))
    return Ok{};
  const WorkLeft& left = groups_.work_left();
  const Code code =
      left.rebuilds + left.failovers + left.moves > 0 ? Code::kUnavailable : Code::kInvalid;
  return Error{
      code,
      "the new group has less parity than the old; start the nodes that are down, or free space"};
}

uint64_t Receivers::bytes_to_give(const pb::FileState& next) const {
  return 1 +
         reports_.bucket(file_, next.sender().bucket()).data_bytes() / (was_split(next) ? 2 : 1);
}

bool Receivers::lacks_room(const pb::FileState& next) const {
  const pb::View* view = map_.view(group_at(file_, next.receiver()));
  const auto scheme = make_scheme(map_.settings(), group_at(file_, next.receiver()));
  const uint32_t column = next.receiver().bucket() % next.receiver().group_size();
  return scheme && view != nullptr && std::ranges::any_of(view->seats(), [&](const pb::Seat& seat) {
           const NodeReports::Entry& node = reports_.node(seat);
           return node.up && (*scheme)->covers(position_of(seat), column) &&
                  node.report.free() < bytes_to_give(next) + headroom_of(node.report.capacity());
         });
}

// A sort may take as much room again as a bucket has, and the receivers have the same nodes.
bool Receivers::leave_room_to_sort(const pb::FileState& next) const {
  const pb::View* senders = map_.view(group_at(file_, next.sender()));
  const uint64_t needed =
      reports_.bucket(file_, next.sender().bucket()).data_bytes() + bytes_to_give(next);
  return senders != nullptr && std::ranges::all_of(senders->seats(), [&](const pb::Seat& seat) {
           const auto& report = reports_.node(seat).report;
           return report.free() >= needed + headroom_of(report.capacity());
         });
}

Result<pb::View> Receivers::place(Placement& placement, const pb::FileState& next, uint64_t bytes,
                                  bool in_place) const {
  const GroupId group = group_at(file_, next.receiver());
  if (const auto past = map_.views().find(group); past != map_.views().end()) {
    // Members that have missed the end of its last life could bring that back.
    const auto behind = std::ranges::count_if(reports_.nodes(), [&](const auto& node) {
      return node.second.report.stored_version() < past->second.version();
    });
    if (behind >= group.size) {
      if (reports_.all_have_stored(0))
        return unavailable("the nodes have yet to hear of a dissolved group");
      return invalid(
          "nodes that are down may hold an old copy of the new group; start or drain them");
    }
  }
  std::vector<NodeId> preferred;
  if (const pb::View* parent = map_.view(group_at(file_, next.sender())); in_place && parent) {
    reached("group founded in place");
    preferred = nodes_beside(map_, *parent);
  }
  auto view = placement.new_group(group, wanted_parity(map_, group), bytes, preferred);
  if (!view && groups_.placement().new_group(group, wanted_parity(map_, group))) return no_room();
  return view;
}

Task<Status> Receivers::prepare(const pb::FileState& next, bool in_place) {
  const GroupId group = group_at(file_, next.receiver());
  if (map_.view(group) == nullptr && !map_.in_use(group)) {
    std::vector<pb::View> views;
    {
      Placement placement = groups_.placement();
      CO_LET(views.emplace_back(), place(placement, next, bytes_to_give(next), in_place));
    }
    co_await groups_.found(std::move(views));
  }
  if (lacks_room(next)) co_return no_room();
  // The sender must be able to forward to the receiver, also if this coordinator dies.
  const auto ready = [&] {
    const pb::View* senders = map_.view(group_at(file_, next.sender()));
    if (senders == nullptr || !groups_.health().is_serving(group)) return false;
    term_.poller.hurry(*senders);
    return std::ranges::all_of(senders->seats(), [&](const pb::Seat& seat) {
      const NodeReports::Entry& node = reports_.node(seat);
      return !node.up || node.report.map_version() >= map_.view(group)->version();
    });
  };
  if (const pb::View* senders = map_.view(group_at(file_, next.sender())))
    term_.poller.hurry(*senders);
  if (!co_await term_.poller.reported().until(ready, term_.runtime.now() + 1s)) {
    if (groups_.health().history(group).below_quorum)
      co_return invalid("too many nodes of the receiving group are down; start them");
    co_return unavailable("the receiving group is not serving");
  }
  // The reports that found room may have been older than the group, and an empty half is not
  // refused.
  if (lacks_room(next)) co_return no_room();
  co_return check_protection(next);
}

}  // namespace lhrs

// The steward's part in `fsck --accept-loss`.

#include <spdlog/spdlog.h>

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/levels.h"
#include "server/coordinator/steward.h"

namespace lhrs {

Result<pb::View> Steward::without_lost_buckets(GroupId group, Placement& placement) const {
  const pb::View* known = map_.view(group);
  LET(pb::View view,
      known != nullptr ? *known : placement.new_group(group, wanted_parity(map_, group)));
  view.set_lost(true);
  view.clear_heir();
  const SchemeKind scheme = scheme_of(map_.settings(), group.file);
  const auto parities = view.mutable_seats()->begin() + group.size;
  for (auto seat = view.mutable_seats()->begin(); seat != parities; ++seat) {
    // Under lhs, every block has a segment on each member.
    if (known != nullptr && is_sound(*known, *seat) && scheme != SchemeKind::kLhs) continue;
    seat->set_blank(true);
    seat->set_role(pb::LEARNER);
    if (roster_.node(seat->node()).up) continue;
    const auto parity =
        std::find_if(parities, view.mutable_seats()->end(),
                     [this](const pb::Seat& other) { return roster_.node(other.node()).up; });
    if (const auto spare = placement.spare(view, seat->position(), 0)) {
      placement.seat(view, seat->position(), *spare);
    } else if (parity != view.mutable_seats()->end() && scheme != SchemeKind::kLhg) {
      const uint32_t down = seat->node();
      seat->set_node(parity->node());
      parity->set_node(down);
    } else {
      return invalid(fmt::format("fewer than {} failure domains are up; start more nodes first",
                                 group.size + (scheme == SchemeKind::kLhg ? 1 : 0)));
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
  // A step that has taken place counts, also if its giver is lost.
  co_await ledger_.commit({}, [this](pb::Volume& volume) {
    for (const auto& [group, view] : map_.views()) {
      for (uint32_t column = 0; column < group.size && raw(group.file) < volume.files_size();
           ++column) {
        const pb::FileState& shape = roster_.bucket(group, column).shape();
        if (shape.has_giver() && shape.ticket() > volume.files(raw(group.file)).ticket())
          *volume.mutable_files(raw(group.file)) = shape;
      }
    }
  });
  const std::vector<GroupId> in_use = map_.groups();
  std::set<GroupId> groups(in_use.begin(), in_use.end());
  for (const auto& [group, view] : map_.views()) {
    if (!view.seats().empty() && (view.lost() || !has_blank_seats(view))) groups.insert(group);
  }
  Placement places = placement();
  std::vector<pb::View> views;
  const bool two_lanes = lane_damage().count() > 1;
  bool stale_parity = false;
  for (const GroupId group : groups) {
    const pb::View* view = map_.view(group);
    // The parity file is encoded afresh, and cannot make up for two lanes.
    const bool beyond_parity =
        two_lanes && view != nullptr && group.file == FileId::kBlocks &&
        std::any_of(view->seats().begin(), view->seats().begin() + group.size,
                    [&](const pb::Seat& seat) { return !is_sound(*view, seat); });
    if (group.file == FileId::kParity ||
        (view != nullptr && sound_members(*view) >= group.size && !beyond_parity))
      continue;
    stale_parity |= scheme_of(map_.settings(), group.file) == SchemeKind::kLhg;
    CO_LET(views.emplace_back(), without_lost_buckets(group, places));
    reached("loss accepted");
    spdlog::warn("giving up the lost data buckets of {}", describe(group));
  }
  if (stale_parity)
    co_await ledger_.commit({}, [](pb::Volume& volume) { set_protection(volume, false); });
  co_await ledger_.commit(std::move(views));
  co_return Ok{};
}

}  // namespace lhrs

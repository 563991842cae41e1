// The steward's part in `fsck --accept-loss`.

#include <spdlog/spdlog.h>

#include "common/addressing/features.h"
#include "common/addressing/settings.h"
#include "common/base/format.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/levels.h"
#include "server/coordinator/steward.h"

namespace lhrs {

// Seats that are not current become blank, and those that are down go to spares.
Result<pb::View> Steward::view_to_salvage(GroupId group, Placement& placement) const {
  const pb::View* known = map_.view(group);
  LET(pb::View view, known != nullptr ? with_other_copies(*known)
                                      : placement.new_group(group, wanted_parity(map_, group)));
  view.set_lost(true);
  view.set_parity_given_up(lacks_parity_file(group));
  const auto scheme = scheme_for(view);
  const Quorum quorum(view, *scheme, holdings_of(view));
  uint32_t present = 0;
  bool lacks_data = false;
  for (pb::Seat& seat : *view.mutable_seats()) {
    const uint32_t position = seat.position();
    // Only a member that was active can tell that a column has not changed.
    if (seat.role() == pb::ABSENT || !quorum.is_current(seat.node())) seat.set_role(pb::LEARNER);
    seat.set_blank(!quorum.is_current(seat.node()));
    if (!roster_.node(seat.node()).up) {
      auto spare = placement.spare(view, position, placement.size_of(view, position) + 1);
      if (!spare) spare = placement.spare(view, position, 0);
      if (!spare) {
        seat.set_role(pb::ABSENT);
        lacks_data |= position < group.size;
        continue;
      }
      placement.seat(view, position, *spare);
    }
    const pb::NodeInfo* info = map_.node(NodeId{seat.node()});
    if (info == nullptr) return unavailable("a node is being removed; try again");
    if (stored_format(info->format()) < kFormat)
      return invalid(fmt::format("node {} runs an older lhrsfs; upgrade it first", seat.node()));
    ++present;
  }
  // The witness of lhg cannot stand in without the parity file.
  const bool has_witness = scheme->kind() == SchemeKind::kLhg;
  if (present < group.size || (has_witness && lacks_data))
    return invalid(fmt::format("fewer than {} failure domains are up; start more nodes first",
                               group.size + (has_witness ? 1 : 0)));
  choose_survivors(view);
  return view;
}

void Steward::choose_survivors(pb::View& view) const {
  const auto scheme = scheme_for(view);
  const Quorum quorum(view, *scheme, holdings_of(view));
  const auto earlier = std::exchange(*view.mutable_survivors(), {});
  for (int column = 0; std::cmp_less(column, view.group().size()); ++column) {
    const auto kept = quorum.heard().find(column < earlier.size() ? earlier[column].node() : 0);
    *view.add_survivors() = kept != quorum.heard().end() && kept->second.sealed.joined_epoch() != 0
                                ? earlier[column]
                                : best_survivor(map_, quorum, *scheme, view, column);
  }
}

bool Steward::lacks_parity_file(GroupId group) const {
  return scheme_of(map_.settings(), group.file) == SchemeKind::kLhg &&
         std::ranges::any_of(map_.groups(), [this](GroupId other) {
           const pb::View* view = map_.view(other);
           return other.file == FileId::kParity && (view == nullptr || sound_members(*view) == 0);
         });
}

// Its buckets mark nothing as lost while a member is away that has not been given up.
bool Steward::salvage_waits(const pb::View& view) const {
  const GroupId group = id_of(view.group());
  for (uint32_t column = 0; column < group.size; ++column) {
    if (roster_.bucket(group, column).salvaging())
      return !lacks_only_given_up(view) || (!view.parity_given_up() && lacks_parity_file(group));
  }
  return false;
}

Task<Result<pb::AcceptedLoss>> Steward::accept_loss() {
  ++accepting_;
  const Finally end([this] { --accepting_; });
  // A group that is merely between two epochs must not be given up.
  const auto settled = [this] {
    return roster_.complete() && is_up_to_date() && backlog_.failovers == 0;
  };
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
  pb::AcceptedLoss accepted;
  for (const GroupId group : groups) {
    const pb::View* view = map_.view(group);
    // The parity file is encoded afresh, and cannot make up for two lanes.
    const bool beyond_parity =
        two_lanes && view != nullptr && group.file == FileId::kBlocks &&
        std::any_of(view->seats().begin(), view->seats().begin() + group.size,
                    [&](const pb::Seat& seat) { return !is_sound(*view, seat); });
    if (group.file == FileId::kParity || (view != nullptr && sound_members(*view) >= group.size &&
                                          !beyond_parity && !view->lost() && !salvage_waits(*view)))
      continue;
    stale_parity |= scheme_of(map_.settings(), group.file) == SchemeKind::kLhg;
    CO_LET(views.emplace_back(), view_to_salvage(group, places));
    if (map_.in_use(group))
      accepted.set_outdated_buckets(
          accepted.outdated_buckets() +
          std::ranges::count_if(views.back().survivors(), &pb::Survivor::outdated));
    reached("loss accepted");
    spdlog::warn("giving up the lost members of {}, and keeping what the others hold",
                 describe(group));
  }
  if (stale_parity)
    co_await ledger_.commit({}, [](pb::Volume& volume) { set_protection(volume, false); });
  co_await ledger_.commit(std::move(views));
  co_return accepted;
}

}  // namespace lhrs

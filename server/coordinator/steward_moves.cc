// What the steward changes by choice. A seat moves to an heir that has learnt it beside its holder,
// so the group is never less protected.

#include <spdlog/spdlog.h>

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/balancer.h"
#include "server/coordinator/levels.h"
#include "server/coordinator/steward.h"

namespace lhrs {
namespace {

// Nodes that are added together should all be known before the first gets its share.
constexpr Duration kCalmBeforeEvening = 1s;

}  // namespace

bool Steward::drop_parity(const pb::View& view, Plan& plan, const Review& review) const {
  const GroupId group = id_of(view.group());
  uint32_t keep = group.size + intended_parity(map_.volume(), group.file);
  // The last one may have been added in the moment in which a drain was accepted.
  if (std::ranges::any_of(view.seats(),
                          [this](const pb::Seat& seat) { return !stays(seat.node()); })) {
    keep = std::clamp(review.domains, group.size + least_parity(map_.settings(), group.file), keep);
  }
  if (std::cmp_less_equal(view.seats_size(), keep) || view.has_heir() || has_blank_seats(view))
    return false;
  const auto end = view.seats().begin() + keep;
  const auto sound = std::count_if(view.seats().begin(), end,
                                   [&](const pb::Seat& seat) { return is_sound(view, seat); });
  // A dead node's seat may have no spare but the nodes that this frees.
  const auto stuck = std::count_if(view.seats().begin(), end, [&](const pb::Seat& seat) {
    return is_overdue(seat) && !review.placement.spare(view, seat.position(), 0);
  });
  if (sound + stuck < keep || sound < group.size) return false;
  plan.wanted.mutable_seats()->DeleteSubrange(static_cast<int>(keep),
                                              view.seats_size() - static_cast<int>(keep));
  plan.least_complete = sound;
  reached("parity bucket dropped");
  return true;
}

bool Steward::tend_heir(const pb::View& view, Plan& plan, Review& review) {
  if (!view.has_heir()) return false;
  const pb::Seat& heir = view.heir();
  const Roster::Entry& node = roster_.node(heir.node());
  const pb::MemberReport* report = report_of(view, heir);
  const bool running = report != nullptr && report->running_epoch() == view.epoch();
  const bool whole = running && report->whole();
  if (!node.up || !stays(heir.node()) || is_shunned(view, heir.node()) ||
      (!whole && (node.report.free() == 0 || !may_learn(view, heir, review.placement)))) {
    reached("move called off");
    plan.wanted.clear_heir();
    return true;
  }
  ++review.backlog.moves;
  review.backlog.bytes_to_fetch += review.placement.missing(view, heir);
  if (!whole) return !running;

  reached("seat moved");
  pb::Seat& seat = *plan.wanted.mutable_seats(static_cast<int>(heir.position()));
  seat.set_node(heir.node());
  seat.set_role(pb::LEARNER);
  plan.wanted.clear_heir();
  plan.least_complete = std::ranges::count_if(view.seats(), [&](const pb::Seat& other) {
    return is_sound(view, other) &&
           plan.wanted.seats(static_cast<int>(other.position())).role() != pb::ABSENT;
  });
  return true;
}

// A seat on a node that is being drained, or whose domain has become that of another seat or lane.
bool Steward::move_misplaced(const pb::View& view, Plan& plan, Review& review) {
  std::set<std::string_view> domains;
  for (const pb::Seat& seat : view.seats()) {
    const pb::NodeInfo* info = map_.node(NodeId{seat.node()});
    if (info == nullptr ||
        (!info->draining() && domains.insert(info->domain()).second &&
         !review.placement.lanes().must_leave(view.group(), seat.position(), *info)))
      continue;
    if (!is_sound(view, seat) || (view.has_heir() && view.heir().position() == seat.position()))
      continue;
    const uint64_t size = review.placement.size_of(view, seat.position());
    const auto spare = review.placement.spare(view, seat.position(), size + 1);
    ++(spare || view.has_heir() ? review.backlog.moves : review.backlog.immovable);
    review.backlog.bytes_to_fetch += size;
    if (spare && !plan.wanted.has_heir() && !is_shunned(view, *spare) &&
        review.take_learner(*spare, runtime_.limits().heirs_per_node)) {
      review.placement.name_heir(plan.wanted, seat.position(), *spare);
    }
  }
  return plan.wanted.has_heir() && !view.has_heir();
}

void Steward::even_out(Review& review) {
  const auto regroups = [this](FileId id) {
    const pb::FileState& file = map_.file(id);
    return file.next_group_size() != 0 || file.group_size() != group_size_of(map_.settings(), id);
  };
  if (review.backlog.rebuilds + review.backlog.awaited > 0 ||
      std::ranges::any_of(map_.files(), regroups))
    return;
  Balancer balancer(map_, roster_, review.placement, std::move(review.calm));
  while (const auto move = balancer.next([&](uint32_t node) {
    return review.learners[node] < runtime_.limits().heirs_per_node;
  })) {
    ++review.backlog.moves;
    if (runtime_.now() < roster_.changed_at() + kCalmBeforeEvening) return;
    Plan plan{*map_.view(move->group)};
    if (is_shunned(plan.wanted, move->node) || runtime_.now() < state_of(move->group).retry_at)
      continue;
    ++review.learners[move->node];
    review.placement.name_heir(plan.wanted, move->position, move->node);
    tasks_.spawn(change(std::move(plan)));
  }
}

Task<> Steward::keep_removing_drained() {
  for (;; co_await runtime_.sleep(100ms)) {
    std::set<uint32_t> empty;
    for (const pb::NodeInfo& info : map_.roll().nodes()) {
      // One that is up first hears that it may drop its last copies.
      const Roster::Entry& node = roster_.node(info.id());
      if (info.draining() &&
          (!node.up || node.report.map_version() == map_.version() || node.members.empty()))
        empty.insert(info.id());
    }
    if (empty.empty() || !roster_.complete()) continue;
    for (const auto& [group, view] : map_.views()) {
      for (const pb::Seat* seat : members_of(view)) empty.erase(seat->node());
      if (const auto& next = state_of(group).changing_to) {
        for (const pb::Seat* seat : members_of(*next)) empty.erase(seat->node());
      }
    }
    for (const uint32_t id : empty) {
      co_await ledger_.commit({}, {}, [id](pb::Roll& roll) {
        roll.mutable_nodes()->erase(std::ranges::find(roll.nodes(), id, &pb::NodeInfo::id));
        roll.add_drained(id);
      });
      reached("node drained");
      spdlog::info("node {} is drained", id);
    }
  }
}

}  // namespace lhrs

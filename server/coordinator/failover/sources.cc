#include "server/coordinator/failover/sources.h"

#include "common/addressing/eras.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

pb::BucketState blank_state(const ClusterMap& map, const pb::View& view, uint32_t column) {
  const GroupId group = id_of(view.group());
  pb::BucketState state;
  // No earlier step is news to it.
  state.mutable_shape()->set_step_id(map.file(group.file).step_id());
  if (!map.in_use(group, column)) return state;
  state.set_open(true);
  if (map.volume().snapshots_version() != 0 && !holds_parity(group.file))
    *state.mutable_eras() = latest_eras(map.volume());
  state.set_level(map.image(group.file).level_of(BucketId{group.number * group.size + column}));
  state.set_lost(view.lost());
  return state;
}

std::vector<const pb::Seat*> present_in(const pb::View& view) {
  std::vector<const pb::Seat*> seats = members_of(view);
  std::erase_if(seats, [](const pb::Seat* seat) { return seat->role() == pb::ABSENT; });
  return seats;
}

pb::Prepare::Source source_at(const Quorum& quorum, NodeId node, uint32_t column) {
  const pb::Stamp end = quorum.heard().at(node).end_of(column);
  pb::Prepare::Source source;
  source.set_node(raw(node));
  source.set_applied(end.number());
  source.set_last_epoch(end.epoch());
  // If one was acknowledged, all followers of that epoch hold it or nothing.
  for (const auto& [other, holding] : quorum.heard()) {
    const pb::Sealed::Column& held = holding.column(column);
    if (quorum.is_current(other) && held.applied() == end.number() && held.has_proposal())
      *source.mutable_proposal() = held.proposal();
  }
  return source;
}

// One that leaves may be out of the others' reach, so it serves only if they may have lost some.
std::optional<NodeId> most_advanced(const Quorum& quorum, const Scheme& scheme,
                                    const Sources& sources, uint32_t column) {
  const auto applied = [&](NodeId node) {
    return quorum.heard().at(node).column(column).applied();
  };
  std::optional<NodeId> best;
  bool vouched = false;
  for (const auto& [node, mode] : sources.modes) {
    if (mode != pb::Prepare::ROLL_FORWARD ||
        !scheme.covers(quorum.heard().at(node).position, column))
      continue;
    vouched |= quorum.vouches(node, column);
    if (!best || applied(node) > applied(*best)) best = node;
  }
  for (const auto& [node, holding] : quorum.heard()) {
    if (best && !vouched && quorum.is_current(node) && applied(node) > applied(*best)) best = node;
  }
  return best;
}

}  // namespace

Result<Sources> blank_sources(const ClusterMap& map, const pb::View& next) {
  Sources sources;
  for (const pb::Seat* seat : present_in(next))
    sources.modes[node_of(*seat)] = pb::Prepare::START_EMPTY;
  if (sources.modes.size() < next.group().size()) return unavailable("too few members answer");
  for (uint32_t column = 0; column < next.group().size(); ++column)
    *sources.prepare.add_sources()->mutable_blank() = blank_state(map, next, column);
  return sources;
}

Result<Sources> complete_sources(const Quorum& quorum, const Scheme& scheme, const pb::View& next) {
  Sources sources;
  for (const pb::Seat* seat : present_in(next)) {
    const bool complete = quorum.is_complete(node_of(*seat));
    sources.modes[node_of(*seat)] = complete ? pb::Prepare::ROLL_FORWARD : pb::Prepare::LEARN;
    if (complete && !quorum.is_current(node_of(*seat))) reached("member had missed nothing");
  }
  for (uint32_t column = 0; column < scheme.group_size(); ++column) {
    const auto best = most_advanced(quorum, scheme, sources, column);
    if (!best) return unavailable("too few members are complete");
    *sources.prepare.add_sources() = source_at(quorum, *best, column);
  }
  for (uint32_t column = 0; column < scheme.group_size(); ++column) {
    const NodeId best{sources.prepare.sources(static_cast<int>(column)).node()};
    for (auto& [node, mode] : sources.modes) {
      // Only a disk that lost what it had synced can be behind the log.
      const Holding& holding = quorum.heard().at(node);
      if (scheme.covers(holding.position, column) &&
          holding.column(column).applied() < quorum.heard().at(best).column(column).trimmed())
        mode = pb::Prepare::LEARN;
    }
  }
  return sources;
}

pb::Survivor best_survivor(const Quorum& quorum, const Scheme& scheme, const pb::View& view,
                           uint32_t column, bool may_be_outdated) {
  const auto last = quorum.end_of(column);
  pb::Survivor best;
  std::tuple<bool, uint64_t, uint64_t, uint64_t> highest;
  for (const pb::Seat* seat : present_in(view)) {
    const auto found = quorum.heard().find(node_of(*seat));
    if (found == quorum.heard().end() || found->second.sealed.joined_epoch() == 0 ||
        !scheme.covers(position_of(*seat), column))
      continue;
    const Holding& holding = found->second;
    // A learner has all records that it had when it was last whole, or later ones.
    pb::Stamp age =
        holding.sealed.whole() ? holding.end_of(column) : holding.column(column).last_whole();
    const bool exact =
        quorum.is_current(node_of(*seat)) ||
        (holding.sealed.whole() && last && age.epoch() != 0 && same_stamp(*last, age));
    if (holding.sealed.whole() && age.epoch() == 0) age.set_epoch(holding.sealed.joined_epoch());
    const std::tuple rank(exact, age.epoch(), age.number(), holding.column(column).records());
    if ((best.node() != 0 && rank <= highest) || (!may_be_outdated && !exact)) continue;
    best.set_node(seat->node());
    best.set_outdated(!exact);
    highest = rank;
  }
  return best;
}

Result<Sources> salvaged_sources(const ClusterMap& map, const Quorum& quorum, const Scheme& scheme,
                                 const pb::View& next) {
  Sources sources;
  const uint32_t size = scheme.group_size();
  const auto seats = present_in(next);
  size_t active = seats.size();
  if (active < size) return unavailable("too few members answer");
  if (std::cmp_not_equal(next.survivors_size(), size))
    return unavailable("an older coordinator has accepted this loss; accept it again");
  for (const pb::Seat* seat : seats) {
    const pb::Sealed& sealed = quorum.heard().at(node_of(*seat)).sealed;
    if (sealed.format() == 0) return unavailable("a node of format 1 cannot salvage");
    if (!seat->blank() && !quorum.is_current(node_of(*seat)))
      return unavailable("another member is lost, and that has not been accepted");
    pb::Prepare::Mode& mode = sources.modes[node_of(*seat)] =
        seat->blank() ? pb::Prepare::SALVAGE : pb::Prepare::ROLL_FORWARD;
    // Empty parity protects nothing until it has been learnt.
    if (seat->position() >= size && sealed.joined_epoch() == 0 && active > size) {
      mode = pb::Prepare::LEARN;
      --active;
    }
  }
  reached("salvage begun");
  sources.prepare.set_after_loss(true);
  for (uint32_t column = 0; column < size; ++column) {
    pb::Prepare::Source& source = *sources.prepare.add_sources();
    const pb::Survivor& survivor = next.survivors(static_cast<int>(column));
    const auto current = most_advanced(quorum, scheme, sources, column);
    const NodeId best = current.value_or(NodeId{survivor.node()});
    if (best == NodeId{}) {
      *source.mutable_blank() = blank_state(map, next, column);
      continue;
    }
    if (!quorum.heard().contains(best) || quorum.heard().at(best).sealed.joined_epoch() == 0)
      return unavailable("another member is lost, and that has not been accepted");
    // Without its last epoch, since no member that is away may count as complete afterwards.
    source = source_at(quorum, best, column);
    source.clear_last_epoch();
    if (current || !survivor.outdated()) continue;
    reached("outdated bucket kept");
    source.clear_proposal();
    (*source.mutable_outdated() = blank_state(map, next, column)).set_leftovers(true);
    source.mutable_outdated()->set_sweeps_versions(true);
  }
  return sources;
}

}  // namespace lhrs

#include "server/coordinator/failover/quorum.h"

namespace lhrs {

const pb::Sealed::Column& Holding::column(uint32_t number) const {
  return std::cmp_less(number, sealed.columns_size()) ? sealed.columns(static_cast<int>(number))
                                                      : pb::Sealed::Column::default_instance();
}

pb::Stamp Holding::end_of(uint32_t column) const {
  return make_stamp(Epoch{this->column(column).last_epoch()},
                    DeltaNumber{this->column(column).applied()});
}

Quorum::Quorum(pb::View view, const Scheme& scheme, Holdings heard)
    : view_(std::move(view)), scheme_(scheme), heard_(std::move(heard)) {}

bool Quorum::covers(NodeId node, uint32_t column) const {
  return scheme_.covers(heard_.at(node).position, column);
}

bool Quorum::took_part(NodeId node) const {
  const pb::Seat* seat = seat_of(view_, node);
  return seat != nullptr && seat->role() != pb::ABSENT && is_current(node);
}

bool Quorum::is_current(NodeId node) const {
  const auto found = heard_.find(node);
  if (found == heard_.end()) return false;
  const pb::Seat* seat = seat_of(view_, node);
  const pb::Sealed& sealed = found->second.sealed;
  return sealed.whole() && sealed.joined_epoch() >= view_.epoch() &&
         (seat == nullptr || !seat->blank());
}

bool Quorum::is_complete(NodeId node) const {
  if (is_current(node)) return true;
  const auto found = heard_.find(node);
  if (found == heard_.end() || !found->second.sealed.whole()) return false;
  for (uint32_t column = 0; column < scheme_.group_size(); ++column) {
    if (!covers(node, column)) continue;
    const auto end = end_of(column);
    if (!end || end->epoch() == 0 || !same_stamp(*end, found->second.end_of(column))) return false;
  }
  return true;
}

bool Quorum::is_unchanged(uint32_t column) const {
  return is_watched(view_, column) && std::ranges::any_of(view_.seats(), [&](const pb::Seat& seat) {
           if (seat.role() != pb::ACTIVE || scheme_.covers(position_of(seat), column) ||
               !is_current(node_of(seat)))
             return false;
           const Holding& observer = heard_.at(node_of(seat));
           // Reports leave this out at times, and so do nodes of format 1.
           return observer.sealed.format() != 0 &&
                  (observer.sealed.installed_epoch() < view_.epoch() ||
                   (observer.sealed.installed_epoch() == view_.epoch() &&
                    !observer.column(column).noticed()));
         });
}

std::optional<pb::Stamp> Quorum::end_of(uint32_t column) const {
  std::optional<pb::Stamp> end;
  for (const auto& [node, holding] : heard_) {
    if (is_current(node) && covers(node, column) &&
        (!end || holding.column(column).applied() > end->number()))
      end = holding.end_of(column);
  }
  if (!end && is_unchanged(column)) end = view_.baseline().columns(static_cast<int>(column));
  return end;
}

bool Quorum::vouches(NodeId node, uint32_t column) const {
  return took_part(node) && covers(node, column) && !heard_.at(node).sealed.crashed();
}

bool Quorum::is_certain(uint32_t column) const {
  return is_unchanged(column) || std::ranges::any_of(heard_, [&](const auto& entry) {
           const auto& [node, holding] = entry;
           // An epoch starts only once all its members have stored the view.
           return vouches(node, column) || (took_part(node) && holding.sealed.format() != 0 &&
                                            holding.sealed.installed_epoch() < view_.epoch());
         });
}

std::set<NodeId> Quorum::awaited(uint32_t column) const {
  std::set<NodeId> nodes;
  if (is_certain(column)) return nodes;
  for (const pb::Seat* seat : members_of(view_)) {
    if (seat->role() != pb::ABSENT && scheme_.covers(position_of(*seat), column) &&
        !heard_.contains(node_of(*seat)))
      nodes.insert(node_of(*seat));
  }
  return nodes;
}

std::set<NodeId> Quorum::awaited() const {
  std::set<NodeId> nodes;
  for (uint32_t column = 0; column < scheme_.group_size(); ++column) nodes.merge(awaited(column));
  return nodes;
}

bool Quorum::reaches_followers(uint32_t column) const {
  return std::ranges::any_of(heard_, [&](const auto& entry) {
    return took_part(entry.first) && covers(entry.first, column);
  });
}

}  // namespace lhrs

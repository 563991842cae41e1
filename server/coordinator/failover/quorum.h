#pragma once

#include "common/addressing/cluster_map.h"
#include "common/addressing/scheme_registry.h"
#include "proto/wire.pb.h"

namespace lhrs {

// What one node says that it holds of a group.
struct Holding {
  Position position{};
  pb::Sealed sealed;

  // The Δ-record that its copy of the column ends with.
  pb::Stamp end_of(uint32_t column) const;
  const pb::Sealed::Column& column(uint32_t number) const;
};
using Holdings = std::map<NodeId, Holding>;  // by node

// What the nodes that have been heard prove about the last epoch of a group.
class Quorum {
 public:
  // The scheme must outlive it.
  Quorum(pb::View view, const Scheme& scheme, Holdings heard);

  const Holdings& heard() const { return heard_; }
  // It holds all that was stable in the epoch, and logs the rest.
  bool is_current(NodeId node) const;
  // That, or no column of its has changed since it left.
  bool is_complete(NodeId node) const;
  // Where the column ends, if any member can tell.
  std::optional<pb::Stamp> end_of(uint32_t column) const;
  // The node took part in the epoch, and cannot have lost a Δ-record of the column.
  bool vouches(NodeId node, uint32_t column) const;
  // No Δ-record of the column can have been committed beyond what was heard.
  bool is_certain(uint32_t column) const;
  // The members that were not heard, and may hold more of a column than all that were.
  std::set<NodeId> awaited(uint32_t column) const;
  std::set<NodeId> awaited() const;
  // Its leader is current, or one of the members that the leader needs.
  bool reaches_followers(uint32_t column) const;

 private:
  // As a member of this very view, and is current.
  bool took_part(NodeId node) const;
  bool covers(NodeId node, uint32_t column) const;
  bool is_unchanged(uint32_t column) const;

  pb::View view_;
  const Scheme& scheme_;
  Holdings heard_;
};

}  // namespace lhrs

#pragma once

#include "server/coordinator/placement/placement.h"
#include "server/coordinator/review.h"

namespace lhrs {

// Changes the views of groups. After each round of reports it has review.h decide, and acts on
// that.
class GroupManager {
 public:
  GroupManager(const TermContext& term, const SchemeRules& scheme) : term_(term), scheme_(scheme) {}
  void start();

  GroupHealth health() const {
    return {term_.map(), term_.reports(), histories_, term_.runtime.now()};
  }
  Placement placement() const { return {health(), scheme_}; }
  // As of the last review.
  const WorkLeft& work_left() const { return work_left_; }
  // No node has come or gone since that, and the map is the same.
  bool is_up_to_date() const {
    return reviewed_at_ > term_.reports().changed_at() &&
           reviewed_version_ == term_.map().version();
  }
  uint64_t moved_buckets() const { return moved_buckets_; }

  // While it is held, a group gains no parity and is left out of evening out.
  void hold(GroupId group) { ++histories_[group].holds; }
  void release(GroupId group) {
    --histories_[group].holds;
    rests_until_ = {};
  }
  void note_receipt(GroupId group, Time time) { histories_[group].received_at = time; }

  // Saves the views of new groups, and begins to start them.
  Task<> found(std::vector<pb::View> views);
  // For a group that holds no bucket of its file. It does nothing while the members are changing.
  Task<> dissolve(GroupId group);
  // Waits for no member any longer, and has the groups that lack too many keep what they can.
  Task<Result<pb::AcceptedLoss>> accept_loss();

 private:
  Task<> keep_reviewing();
  bool is_at_rest() const;
  void apply(const GroupDecision& decision);
  void exclude(GroupId group, NodeId node);
  Task<> change(ViewPlan plan);
  Task<> keep_removing_drained();
  Task<> end_recovery();

  TermContext term_;
  const SchemeRules& scheme_;
  GroupHistories histories_;
  WorkLeft work_left_;
  Time reviewed_at_;
  uint64_t reviewed_version_ = 0;
  uint64_t reviewed_revision_ = 0;  // of the reports
  Time rests_until_;
  uint32_t accepting_ = 0;  // calls of accept_loss
  uint64_t moved_buckets_ = 0;
  Scope tasks_;
};

}  // namespace lhrs

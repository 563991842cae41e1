#pragma once

#include "server/coordinator/growth/receivers.h"

namespace lhrs {

// Has the groups that will split next copy their records already, all at the same time. Their
// buckets still switch one after another, when Growth asks them. This is only a shortcut: no
// request from here changes the file, and a split whose preparation is lost copies again.
class SplitsAhead {
 public:
  SplitsAhead(const TermContext& term, GroupManager& groups, const Receivers& receivers,
              FileId file)
      : term_(term), groups_(groups), receivers_(receivers), file_(file), changed_(term.runtime) {}

  // Founds the receivers of groups that are due after the one that begins to split with `next`.
  Task<> extend(pb::FileState next);
  bool is_receiver(GroupId group) const { return jobs_.contains(group); }
  // Returns once nothing more is being copied to this group.
  Task<> hand_over(GroupId receivers);
  void end(GroupId receivers) { jobs_.erase(receivers); }
  void call_off() { jobs_.clear(); }

 private:
  // The preparation of one group. It holds both groups for as long as it lives.
  struct Job {
    Job(GroupManager& groups, FileId file, pb::FileState first);
    ~Job();

    GroupManager& groups;
    pb::FileState first;  // the state after its first split
    GroupId senders;
    GroupId receivers;
    bool handed_over = false;
    Scope task;
  };

  bool is_calm() const;
  std::vector<pb::FileState> due_groups(pb::FileState next) const;
  // Drops the groups from the first that finds no room. Returns the views of new receivers.
  std::vector<pb::View> place(std::vector<pb::FileState>& due) const;
  Task<> keep_prepared(Job& job);
  Task<Status> prepare(pb::FileState step);

  TermContext term_;
  GroupManager& groups_;
  const Receivers& receivers_;
  FileId file_;
  Signal changed_;
  std::map<GroupId, Job> jobs_;  // by the receiving group
};

}  // namespace lhrs

#pragma once

#include "server/bucket/column_leader.h"

namespace lhrs {

// The sender's side of server/node/cloning.h, during one attempt at a step. The records of a stripe
// stay together through every split and merge, so their parity is right as it stands. The bucket
// that goes first in its group has whole stripes cloned, and each bucket then only names its
// records. A failure costs no more than a plain copy of those.
class StripeCloner {
 public:
  StripeCloner(ColumnLeader& sender, const pb::Reshape& step);

  // The receiver may have clones of this bucket's records.
  bool is_used() const { return is_used_; }
  bool goes_first() const { return goes_first_; }
  // Each receiving member has the node of the sending one, so no byte moves.
  bool is_in_place() const;
  // Does nothing unless it goes first.
  Task<> clone(const std::vector<Located>& records);
  // The receivers give clones up unless they hear of the step now and then.
  Task<> keep_clones();

 private:
  bool may_clone() const;
  Task<Result<pb::Shares>> read_cells(const std::vector<Located>& records);
  Task<Result<pb::Clone>> find_whole_stripes(const std::vector<Located>& records);
  Task<Status> clone_on_members(pb::Clone& request);
  Task<Status> tell_leaders(pb::Clone request);
  Task<std::vector<Result<Response>>> call_receivers(const pb::MemberRequest& request,
                                                     size_t seats);

  ColumnLeader& sender_;
  Peers& peers_;
  const pb::View& receivers_;
  bool is_used_;
  bool goes_first_;
  uint32_t failures_ = 0;
  Time told_at_;
};

}  // namespace lhrs

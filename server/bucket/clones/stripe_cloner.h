#pragma once

#include "server/bucket/clones/parting.h"
#include "server/bucket/column_leader.h"

namespace lhrs {

// The sender's side of server/node/cloning.h, during one attempt at a step. If all records of a
// closed rank leave, their parity is right as it stands. The bucket that goes first in its group
// has such ranks cloned, and each bucket then only names its records. A failure costs no more than
// a plain copy of those.
class StripeCloner {
 public:
  StripeCloner(ColumnLeader& sender, const pb::Reshape& step, const Parting& parting);

  // The receiver may have clones of this bucket's records.
  bool is_used() const { return is_used_; }
  bool goes_first() const { return goes_first_; }
  // Each receiving member has the node of the sending one, so no byte moves.
  bool is_in_place() const;
  bool may_clone() const;
  // Those of the ranks that leave whole, if it may.
  Task<> clone(std::vector<Rank> ranks);
  // The receivers give clones up unless they hear of the step now and then.
  Task<> keep_clones();

 private:
  Task<Result<pb::Shares>> read_cells(const std::vector<Rank>& ranks);
  Task<Result<pb::Clone>> find_whole_stripes(const std::vector<Rank>& ranks);
  Task<Status> tell_receivers(pb::Clone request);

  ColumnLeader& sender_;
  Peers& peers_;
  const pb::Reshape& step_;
  const pb::View& receivers_ = step_.receivers();
  const Parting& parting_;
  bool is_used_;
  bool goes_first_;
  uint32_t failures_ = 0;
  Time told_at_;
};

}  // namespace lhrs

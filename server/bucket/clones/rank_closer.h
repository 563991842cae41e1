#pragma once

#include "server/bucket/column_leader.h"

namespace lhrs {

// A bucket's part in closing its group's ranks before a step. A record that came after the last
// closing would have to be copied, at many times the cost of writing it. So it waits a moment for
// the step, and then goes straight to the receiver.
class RankCloser {
 public:
  explicit RankCloser(ColumnLeader& leader) : leader_(leader), runtime_(leader.peers().runtime()) {}

  Task<Status> close(pb::CloseRanks request);
  bool holds(const pb::Access& access, const Parts& parts) const;
  Task<> await_step();

 private:
  bool has_stepped() const { return leader_.state().shape().step_id() != last_step_; }

  ColumnLeader& leader_;
  Runtime& runtime_;
  std::optional<uint64_t> last_step_;  // before the one that is awaited
  bool splits_ = false;
  Time holds_until_;
};

}  // namespace lhrs

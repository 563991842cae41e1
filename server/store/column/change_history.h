#pragma once

#include <deque>
#include <optional>
#include <set>

#include "common/base/ids.h"
#include "proto/records.pb.h"

namespace lhrs {

// The ranks that a column's latest Δ-records have changed, in memory. It outlasts the log, so that
// a member that returns need compare only those.
class ChangeHistory {
 public:
  // The column may differ from what members of earlier epochs have under the same numbers.
  void restart(Epoch epoch, DeltaNumber applied);
  void add(const pb::Delta& delta, size_t most);
  // For a member that was complete in that epoch, with all Δ-records up to that number. Nothing if
  // the history does not reach back so far.
  std::optional<std::set<Rank>> since(Epoch epoch, DeltaNumber number) const;

 private:
  Epoch first_epoch_{};
  DeltaNumber after_{};
  std::deque<std::pair<DeltaNumber, Rank>> changes_;
};

}  // namespace lhrs

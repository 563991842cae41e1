#pragma once

#include "common/base/ids.h"
#include "proto/wire.pb.h"

// A power cut on all members that hold a column can take writes that were acknowledged. The group
// then notes where it went on, so that a writer can tell whether its own were among them.
namespace lhrs {

using Rollbacks = google::protobuf::RepeatedPtrField<pb::Rollback>;

// Where a write stands in one epoch of a log, and whose it is.
struct LogMark {
  DeltaNumber number{};
  uint64_t client = 0;
  uint64_t sequence = 0;
  auto operator<=>(const LogMark&) const = default;
};

// The list stays short: what it has to forget counts as undone.
void add_rollback(Rollbacks& list, const pb::Rollback& rollback);
// The write that was acknowledged at this position may be gone.
bool was_undone(const pb::Site& site, Epoch epoch, const LogMark& mark, const Rollbacks& list);

}  // namespace lhrs

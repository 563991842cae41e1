#pragma once

#include "server/group/peers.h"

namespace lhrs {

// Both sides of the step in which sealed members bring their columns to one state.

// Makes the shard what the request says, as a member of `epoch`, and syncs it.
Task<Status> prepare_shard(NodeContext& context, Shard& shard, Epoch epoch, pb::Prepare request);

inline bool asks_for_column(const pb::MemberRequest& request) {
  return request.has_fetch_log() || request.has_fetch_column() || request.has_fetch_cells();
}
Result<Response> serve_column(const Shard& shard, const pb::MemberRequest& request);

}  // namespace lhrs

#pragma once

#include "server/group/peers.h"

namespace lhrs {

// Both sides of the step in which sealed members bring their columns to one state.

// Makes the shelf what the request says, as a member of `epoch`, and syncs it.
Task<Status> prepare_shelf(Host& host, Shelf& shelf, uint64_t epoch, pb::Prepare request);

inline bool asks_for_column(const pb::MemberRequest& request) {
  return request.has_fetch_log() || request.has_fetch_column() || request.has_fetch_cells();
}
Result<Response> serve_column(const Shelf& shelf, const pb::MemberRequest& request);

}  // namespace lhrs

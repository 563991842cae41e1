#pragma once

#include "server/bucket/column_leader.h"

// A member's part in stripes, the record groups that a client has encoded itself.
namespace lhrs {

// Of the columns that this member leads.
using Leaders = std::vector<ColumnLeader*>;
// The sender of a split stages in buckets that are not in use yet.
enum class Stager : uint8_t { kClient, kSender };

// The leaders give each stripe a hidden cell. The cells come by Δ-records without bytes, which
// leave the records damaged until their shares repair them.
Task<Status> stage_cells(Peers& peers, const Leaders& leaders, const pb::Stage& request,
                         Stager stager);
// Until this member has the cells of all columns, and may store its share.
Task<Status> await_cells(Peers& peers, const pb::Stage& request, const pb::Stage::Stripe& stripe);

// Both of the above, with a client's shares. It answers once those are on disk.
Task<Result<Response>> stage_stripes(Peers& peers, Leaders leaders, pb::Stage request,
                                     Parts shares);
void unstage(ColumnLeader& leader, const pb::Unstage& request);
// At a parity member: those of the ranks that will never hold a live record again.
Task<Result<Response>> find_void_stripes(Peers& peers, pb::Ranks request);

}  // namespace lhrs

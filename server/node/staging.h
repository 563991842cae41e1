#pragma once

#include "server/bucket/column_leader.h"

// A member's part in stripes, the record groups that a client has encoded itself.
namespace lhrs {

// The `leaders`, those of the columns that this member leads, give each stripe a hidden cell. The
// cells come by Δ-records without bytes, which leave the records damaged until the client's share
// repairs them. It answers once the shares are on disk.
Task<Result<Response>> stage_stripes(Peers& peers, std::vector<ColumnLeader*> leaders,
                                     pb::Stage request, Parts shares);
// At a parity member: those of the stripes that will never hold a live record again.
Task<Result<Response>> find_void_stripes(Peers& peers, pb::Ranks request);

}  // namespace lhrs

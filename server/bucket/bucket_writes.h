#pragma once

#include "server/bucket/bucket_scheme.h"

namespace lhrs {

// Applies a client's batch atomically, and once at most: the bucket keeps a receipt for the last
// write in each of the client's slots, from which a retry gets the first answer.
Task<Result<Response>> write_records(ColumnLeader& leader, BucketScheme& scheme,
                                     const pb::Write& request, const Parts& parts,
                                     Lock::Guard guard);
// Begins an epoch with the write that the followers held when the last one ended, since its client
// may have taken it for done. To the bucket it is a request that has come late.
Task<> carry_out_proposal(ColumnLeader& leader, BucketScheme& scheme);
Task<Result<Response>> displace_proposal(ColumnLeader& leader);
// For a write that leaves no receipt. No failover may undo the reason, and then carry it out.
Task<Result<Response>> refuse_for_good(ColumnLeader& leader, const pb::Write& request,
                                       Lock::Guard guard, std::string reason);
// Tries the reads that the write is likely to make, so that it need not wait under the lock.
void look_ahead(ColumnLeader& leader, const pb::Write& request, const Parts& parts,
                CacheMisses& misses);

}  // namespace lhrs

#pragma once

#include "server/bucket/bucket_scheme.h"

namespace lhrs {

// Applies a client's batch atomically, and once at most: the bucket keeps a receipt for the last
// write in each of the client's slots, from which a retry gets the first answer.
Task<Result<Response>> write_records(ColumnLeader& leader, BucketScheme& scheme,
                                     const pb::Write& request, const Parts& parts,
                                     Lock::Guard guard);
// Tries the reads that the write is likely to make, so that it need not wait under the lock.
void look_ahead(ColumnLeader& leader, const pb::Write& request, const Parts& parts,
                CacheMisses& misses);

}  // namespace lhrs

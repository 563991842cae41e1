#pragma once

#include "server/bucket/column_leader.h"

namespace lhrs {

// Answers once what it has read can no longer be undone by a failover. After a miss, the answer is
// void.
Task<Result<Response>> read_records(ColumnLeader& leader, const pb::Access& access,
                                    Lock::Guard guard, CacheMisses& misses);
// The caller holds the lock.
Task<Result<bool>> holds(ColumnLeader& leader, const pb::Condition& condition,
                         const pb::Write& write);
// Comes before the read, and takes no lock.
Task<> await_watched(ColumnLeader& leader, const pb::Read& request);

}  // namespace lhrs

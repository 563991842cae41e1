#pragma once

#include "server/bucket/column_leader.h"

// A stripe keeps all its parity until its last record is gone. So the records of one that is mostly
// deleted move to ordinary ranks, and the stripe is then dropped whole. Its dead cells stay until
// then, and are all that remembers the work across a crash.
namespace lhrs {

// At a parity member, which sees all cells. It has the sparse ones of the stripes vacated, as far
// as that is possible now, and answers with those that are to stay.
Task<Result<Response>> compact_stripes(Peers& peers, pb::Ranks request);
// At a column's leader. It answers with the stripes whose records it has no room to move.
Task<Result<Response>> vacate_stripes(ColumnLeader& leader, pb::Vacate request);

}  // namespace lhrs

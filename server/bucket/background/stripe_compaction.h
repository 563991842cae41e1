#pragma once

#include "server/bucket/column_leader.h"

// A stripe keeps all its parity until its last record is gone. So the records of one that is mostly
// deleted move to ordinary ranks, and the stripe is then dropped whole. Its dead cells stay until
// then, and are all that remembers the work across a crash.
namespace lhrs {

// The stripes that are in neither set have been vacated, or are to be asked for again.
struct CompactionResult {
  std::set<Rank> dense;      // not worth it
  std::set<Rank> postponed;  // a member is away, or has no room
};

// At a leader that has dead cells in these stripes.
Task<Result<CompactionResult>> request_compaction(ColumnLeader& leader, std::vector<Rank> ranks);
// At a parity member, which sees all cells and asks the leaders of the live ones.
Task<Result<Response>> compact_stripes(Peers& peers, pb::Ranks request);
// At such a leader.
Task<Result<Response>> vacate_stripes(ColumnLeader& leader, pb::Vacate request);

}  // namespace lhrs

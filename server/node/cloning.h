#pragma once

#include "server/node/staging.h"

// A member's part in clones: stripes that are staged from stored records. Those are another group's
// in a split or merge, and the group's own in the sort before it.
namespace lhrs {

// As a client's stripes are staged, but the member finds its shares itself. Where its node has the
// same position in the sending group, both records refer to one slot, and no byte moves. It answers
// with the ranks of those that are on disk.
Task<Result<Response>> stage_clones(Peers& peers, Leaders leaders, pb::Clone request);
// Tells the leaders which clones are complete. They keep those, and all earlier ones, for a while.
Response keep_clones(const Leaders& leaders, const pb::Clone& request);
// In a sort: the leaders move their records into the clones that are complete.
Task<Result<Response>> adopt_clones(Leaders leaders, pb::Clone request);
// At a parity member.
Result<Response> list_cells(const Shard& shard, const pb::ListCells& request);

}  // namespace lhrs

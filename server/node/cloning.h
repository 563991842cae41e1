#pragma once

#include "server/node/staging.h"

// A member's part in clones: stripes of another group, staged in this one for a split or merge.
namespace lhrs {

// As a client's stripes are staged, but the member finds its shares itself. Where its node has the
// same position in the sending group, both records refer to one slot, and no byte moves. It answers
// with the ranks of those that are on disk.
Task<Result<Response>> stage_clones(Peers& peers, Leaders leaders, pb::Clone request);
// Tells the leaders which clones are complete. They keep those, and all earlier ones, for a while.
Response keep_clones(const Leaders& leaders, const pb::Clone& request);

}  // namespace lhrs

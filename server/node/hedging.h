#pragma once

#include "server/group/peers.h"

namespace lhrs {

// A parity member's part in hedged reads. It has every committed Δ-record of its epoch, so it may
// answer if the record's last change can no longer be undone and the epoch is still the latest.
Task<Result<Response>> answer_hedged_read(Peers& peers, pb::Access access);

}  // namespace lhrs

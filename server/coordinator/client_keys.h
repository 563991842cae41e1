#pragma once

#include "server/coordinator/publishing.h"

namespace lhrs {

// Both may be asked for again. The volume lists the keys, and never holds one.
Task<Status> create_key(const TermContext& term, pb::ClientKey key);
Task<Status> revoke_key(const TermContext& term, uint64_t id);

}  // namespace lhrs

#pragma once

#include "server/bucket/bucket_scheme.h"

namespace lhrs {

// One attempt to hand records to another bucket: half of them in a split, and otherwise all. It
// copies them while writers go on, then copies what those changed, and holds them only for the last
// of it. Until the sender switches, nobody reads the copies, so a failed attempt is begun again.
// `batches` numbers the batches of all attempts in this epoch.
Task<Status> export_records(ColumnLeader& sender, BucketScheme& scheme, const pb::Reshape& step,
                            uint64_t& batches);

}  // namespace lhrs

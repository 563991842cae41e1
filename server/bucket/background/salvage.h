#pragma once

#include "server/bucket/bucket_scheme.h"

namespace lhrs {

// A bucket's part in an accepted loss. It keeps every record that can be decoded, and marks the
// others as lost, so that their record groups can be protected again.
Task<> salvage(ColumnLeader& leader, const BucketScheme& scheme);

}  // namespace lhrs

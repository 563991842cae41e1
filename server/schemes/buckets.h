#pragma once

#include "server/bucket/bucket.h"

namespace lhrs {

// Of the group's scheme.
std::unique_ptr<Bucket> make_bucket(Peers& peers, uint32_t column);

}  // namespace lhrs

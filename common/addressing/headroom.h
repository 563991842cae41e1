#pragma once

#include <algorithm>

#include "common/base/units.h"

namespace lhrs {

// What a rebuild, a move or a split leaves free on a disk, so that users can still write. It starts
// only if all of this will be left, and is called off once half of it would not.
constexpr uint64_t headroom_of(uint64_t capacity) { return std::min(capacity / 16, kGiB); }

}  // namespace lhrs

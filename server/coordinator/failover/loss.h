#pragma once

#include "server/coordinator/scheme_rules.h"

namespace lhrs {

// What `fsck --accept-loss` gives up: a view for each group that lacks too many members, in which
// those are blank. The next review starts it, and its buckets then keep what they can.
Result<std::vector<pb::View>> plan_loss(const GroupHealth& health, const SchemeRules& rules);

}  // namespace lhrs

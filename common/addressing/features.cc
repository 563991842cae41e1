#include "common/addressing/features.h"

#include <fmt/format.h>

#include <algorithm>

namespace lhrs {

bool has_feature(const pb::Volume& volume, Feature feature) {
  switch (feature) {
    case Feature::kChangeNotices:
    case Feature::kStripeCompaction:
    case Feature::kStripeClones:
    case Feature::kSortedRanks:
    case Feature::kChangeHistory:
    case Feature::kSplitsAhead:
      return volume.node_format() >= 2;
    case Feature::kSplitLeases:
    case Feature::kAppendFences:
    case Feature::kDelegations:
    case Feature::kHeads:
    case Feature::kDirectoryShards:
    case Feature::kSnapshots:
    case Feature::kTrash:
    case Feature::kQuotas:
    case Feature::kClientKeys:
    case Feature::kProposals:
    case Feature::kReadLeases:
      return volume.format() >= 2;
  }
  return false;
}

Status check_feature(const pb::Volume& volume, Feature feature) {
  if (has_feature(volume, feature)) return Ok{};
  return invalid("the volume's format is too old for that; run lhrsfs upgrade first");
}

Status check_peer_format(const pb::Volume& volume, Peer peer, uint32_t format) {
  const uint32_t needed =
      std::max(volume.client_format(), peer == Peer::kNode ? volume.node_format() : 0);
  if (stored_format(format) >= needed) return Ok{};
  return Error{Code::kDenied,
               fmt::format("the volume has format {}, and this program knows only format {}; "
                           "install a newer lhrsfs on this machine",
                           needed, stored_format(format))};
}

}  // namespace lhrs

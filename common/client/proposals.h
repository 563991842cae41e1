#pragma once

#include "common/addressing/features.h"
#include "common/client/record_io.h"

namespace lhrs {

// Whether followers may hold the write in place of its Δ-record. It must come to the same result
// in a later epoch, so it cannot rest on what a leader has staged. The coordinator may have to pass
// one on for each column, so it is short. A sync would be made twice.
inline bool may_be_proposed(const pb::Volume& volume, const pb::Access& access,
                            const Parts& parts) {
  constexpr size_t kLongestProposal = 48 * kKiB;
  const auto file = static_cast<FileId>(access.file());
  const auto stands_alone = [](const pb::Change& change) { return change.rank() == 0; };
  return has_feature(volume, Feature::kProposals) && access.has_write() && !access.write().sync() &&
         !holds_parity(file) && record_io(volume.settings(), file).is_like_names() &&
         std::ranges::all_of(access.write().changes(), stands_alone) &&
         access.write().ByteSizeLong() + total_size(parts) + 4 * parts.size() <= kLongestProposal;
}

}  // namespace lhrs

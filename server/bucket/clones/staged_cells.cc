#include "server/bucket/clones/staged_cells.h"

namespace lhrs {

std::optional<StagedCells::Clone> StagedCells::remove_clone(Rank original) {
  auto entry = clones_.extract(original);
  if (entry.empty()) return std::nullopt;
  clone_ranks_.erase(entry.mapped().rank);
  return std::move(entry.mapped());
}

void StagedCells::add_clone(Rank original, const pb::Stamp& stamp, Rank clone) {
  if (const auto earlier = remove_clone(original); earlier && earlier->rank != clone)
    give_up(earlier->rank);
  clones_[original] = {clone, stamp};
  clone_ranks_.insert(clone);
}

std::optional<Rank> StagedCells::take_clone(Rank original, const pb::Stamp& stamp) {
  const auto clone = remove_clone(original);
  if (!clone) return std::nullopt;
  if (same_stamp(clone->stamp, stamp)) return clone->rank;
  give_up(clone->rank);
  return std::nullopt;
}

void StagedCells::expire_clones(Time now) {
  if (now < kept_until_) return;
  clones_.clear();
  given_up_.merge(std::exchange(clone_ranks_, {}));
}

}  // namespace lhrs

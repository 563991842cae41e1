#include "server/store/column/change_history.h"

namespace lhrs {

void ChangeHistory::restart(Epoch epoch, DeltaNumber applied) {
  first_epoch_ = epoch;
  after_ = applied;
  changes_.clear();
}

void ChangeHistory::add(const pb::Delta& delta, size_t most) {
  for (const pb::CellChange& change : delta.changes())
    changes_.emplace_back(DeltaNumber{delta.number()}, Rank{change.rank()});
  for (; changes_.size() > most; changes_.pop_front()) after_ = changes_.front().first;
}

std::optional<std::set<Rank>> ChangeHistory::since(Epoch epoch, DeltaNumber number) const {
  if (epoch < first_epoch_ || number < after_) return std::nullopt;
  std::set<Rank> ranks;
  for (const auto& [changed_by, rank] : changes_) {
    if (changed_by > number) ranks.insert(rank);
  }
  return ranks;
}

}  // namespace lhrs

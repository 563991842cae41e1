#pragma once

#include <map>
#include <optional>
#include <set>

#include "common/addressing/cluster_map.h"
#include "common/addressing/ranks.h"
#include "common/base/units.h"

namespace lhrs {

// What a bucket knows of its staged cells beyond their age: which are clones that a split or merge
// will ask for, and which will never be published. Like them, it is of use only in one epoch.
class StagedCells {
 public:
  // Every member holds its share of the clone. `stamp` is that of the original's cell.
  void add_clone(Rank original, const pb::Stamp& stamp, Rank clone);
  // Nothing if there is none, or the original has changed since.
  std::optional<Rank> take_clone(Rank original, const pb::Stamp& stamp);
  bool is_clone(Rank rank) const { return clone_ranks_.contains(rank); }
  void keep_clones_until(Time time) { kept_until_ = time; }
  void expire_clones(Time now);

  void give_up(Rank rank) { given_up_.insert(rank); }
  std::set<Rank> take_given_up() { return std::exchange(given_up_, {}); }

  // A sort empties a rank record by record, so its dead cells are to wait for the others.
  void note_sort(Time now) { sorted_at_ = now; }
  std::optional<Time> take_sorted_at() { return std::exchange(sorted_at_, {}); }

 private:
  struct Clone {
    Rank rank;
    pb::Stamp stamp;
  };
  std::optional<Clone> remove_clone(Rank original);

  std::map<Rank, Clone> clones_;  // by the rank of the original
  std::set<Rank> clone_ranks_;
  Time kept_until_;
  std::set<Rank> given_up_;
  std::optional<Time> sorted_at_;
};

}  // namespace lhrs

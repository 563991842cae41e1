#pragma once

#include "server/bucket/background/endangered_ranks.h"
#include "server/bucket/background/stripe_compaction.h"
#include "server/bucket/bucket_scheme.h"

namespace lhrs {

// Removes the hidden cells of closed ranks: those that were staged and never published, and those
// whose records are deleted.
class StripeSweeper {
 public:
  StripeSweeper(ColumnLeader& leader, BucketScheme& scheme, EndangeredRanks& endangered)
      : leader_(leader), peers_(leader.peers()), scheme_(scheme), endangered_(endangered) {}

  Task<> run();
  bool has_work() const { return hidden() > postponed_ && !neighbours_send_next(); }

 private:
  int64_t hidden() const { return leader_.column().record.hidden(); }
  // These return how many of the cells they have postponed.
  Task<int64_t> sweep_all();
  Task<Result<int64_t>> sweep(std::vector<Rank> ranks);
  // Takes ranks from the back, as far as one Δ-record should reach.
  Task<Result<uint64_t>> sweep_slice(std::vector<Rank>& ranks, const std::set<Rank>& void_ranks,
                                     const CompactionResult& left);
  bool is_older(const pb::Cell& cell, Duration age) const;
  bool neighbours_send_next() const;

  ColumnLeader& leader_;
  Peers& peers_;
  BucketScheme& scheme_;
  EndangeredRanks& endangered_;
  // How far the column was at each recent sweep.
  std::deque<std::pair<Time, DeltaNumber>> sweeps_;
  std::set<Rank> given_up_;  // staged cells that this sweep need not wait for
  Time spare_dead_until_;
  int64_t postponed_ = 0;  // dead cells that only wait for their stripes to be compacted
};

}  // namespace lhrs

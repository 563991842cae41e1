#pragma once

#include "server/bucket/clones/parting.h"
#include "server/bucket/column_leader.h"

namespace lhrs {

// Readies the records of a whole group for cloning, at the bucket that goes first in a step. It
// closes the ranks, and moves the records of those that the step would part into new stripes of the
// same group. The data stays in its slots, and the parity is encoded once. A sort changes no
// record, so it may stop anywhere.
class RankSorter {
 public:
  RankSorter(ColumnLeader& sender, const Parting& parting)
      : sender_(sender), peers_(sender.peers()), parting_(parting) {}

  // A round takes the ranks that no earlier one has. In the `last`, new records wait for the step.
  Task<Status> begin_round(bool last);
  bool has_work() const { return !unlisted_.empty() || !planned_.empty(); }
  // Returns the bytes that it has encoded.
  Task<Result<uint64_t>> work();
  // Ranks that leave whole, and that the sender will not come upon since it has no record there.
  std::vector<Rank> take_strays() { return std::exchange(strays_, {}); }

 private:
  struct Range {
    Rank from;
    Rank to;
  };
  using Records = std::vector<Parting::Record>;

  Task<Status> list_page();
  void consider(Rank rank, const Cells& cells);
  void plan();
  Task<Result<uint64_t>> move_batch();
  void note_whole(Rank rank, const Records& records);

  ColumnLeader& sender_;
  Peers& peers_;
  const Parting& parting_;
  uint32_t first_open_ = 0;  // the generation after those of the earlier rounds
  std::deque<Range> unlisted_;
  // Of one size class, and not yet planned.
  size_t considered_ = 0;  // ranks
  Records parted_;
  std::vector<Records> sparse_;
  std::vector<Parting::Stripe> planned_;
  std::vector<Rank> strays_;
};

}  // namespace lhrs

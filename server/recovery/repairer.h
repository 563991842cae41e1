#pragma once

#include "server/recovery/decoder.h"

namespace lhrs {

// Makes one member's records right: all that differ if it is a learner (5.1), and afterwards any
// that are found damaged.
class Repairer {
 public:
  explicit Repairer(Peers& peers) : peers_(peers), shelf_(peers.shelf()) {}

  Task<> run();
  // Verifies one slice of the member's records against their checksums and the group.
  Task<Result<pb::Scrubbed>> scrub(Rank from);
  bool repairing() const { return repairing_; }

  static pb::Stamps list_stamps(const Shelf& shelf, const pb::ListStamps& request);

 private:
  Task<> learn();
  Task<Result<pb::ColumnState>> ask_leader(uint32_t column);
  // Fetches the ranks of one slice that differ from the leader's, and returns where the next
  // starts.
  Task<Result<Rank>> match_leader(uint32_t column, Rank from, pb::Scrubbed& tally);
  // Lowers `end` if this member has too many records in the slice.
  std::vector<Rank> differing(uint32_t column, Rank from, Rank& end,
                              const pb::Stamps& theirs) const;
  Task<Status> repair_damaged();
  Task<Status> fetch(std::vector<Rank> ranks, pb::Scrubbed& tally);
  Task<Result<uint64_t>> fetch_slice(Pieces pieces, pb::Scrubbed& tally);
  Task<Status> verify_parity(Pieces pieces, pb::Scrubbed& tally);

  Peers& peers_;
  Shelf& shelf_;
  bool repairing_ = false;
  uint64_t bytes_to_learn_ = 0;
};

}  // namespace lhrs

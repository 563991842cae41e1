#pragma once

#include "server/recovery/joint_decoder.h"

namespace lhrs {

// Makes one member's records right: all that differ if it is a learner (5.1), and afterwards any
// that are found damaged.
class Repairer {
 public:
  Repairer(Peers& peers, JointDecoder& decoder)
      : peers_(peers), shard_(peers.shard()), decoder_(decoder) {}

  Task<> run();
  // Verifies one slice of the member's records against their checksums and the group.
  Task<Result<pb::Scrubbed>> scrub(Rank from);
  bool repairing() const { return repairing_; }
  bool at_rest() const { return damage_seen_ == shard_.damage_found(); }
  bool out_of_room() const { return out_of_room_; }

 private:
  Task<> learn();
  Task<> match_column(uint32_t column, pb::Scrubbed& tally);
  Task<Result<pb::ColumnState>> ask_leader(uint32_t column);
  // Fetches the ranks of one slice that differ from the leader's, and returns where the next
  // starts.
  Task<Result<Rank>> match_slice(uint32_t column, Rank from, pb::Scrubbed& tally);
  // The same for all ranks that have changed since this member left. False if those are not known.
  Task<Result<bool>> match_changes(uint32_t column, pb::Scrubbed& tally);
  Task<Status> repair_damaged();
  Priority priority() const;
  Task<Status> fetch(std::vector<Rank> ranks, pb::Scrubbed& tally);
  Task<Result<uint64_t>> fetch_slice(Pieces pieces, pb::Scrubbed& tally);
  // Both take from `pieces` the ranks in which every record that this member leads is readable.
  Task<Status> verify_data(Pieces& pieces, pb::Scrubbed& tally);
  Task<Status> verify_parity(Pieces& pieces, pb::Scrubbed& tally);
  // Their reading, as slices of the throttle that copy nothing.
  Task<Result<uint64_t>> find_rotten(const Pieces& pieces, std::vector<Rank>& rotten);
  Task<Result<uint64_t>> compare_parity(Pieces& pieces, pb::Scrubbed& tally);
  // Of the records that this member leads. Only those in `doubtful` are decoded.
  Task<Result<uint64_t>> count_lost(const Pieces& all, const Pieces& doubtful);
  bool leads(uint32_t column) const { return peers_.is_self(*leader_of(peers_.view(), column)); }

  Peers& peers_;
  Shard& shard_;
  JointDecoder& decoder_;
  Rank end_of_run_{};  // of the stripes that a scrub is in, as it came to them
  bool repairing_ = false;
  std::optional<uint64_t> damage_seen_;  // by the last pass that has ended
  bool out_of_room_ = false;
  const uint64_t stored_at_first_ = shard_.stored_bytes();
  const size_t ranks_per_slice_ = peers_.runtime().limits().ranks_per_slice;
};

}  // namespace lhrs

#pragma once

#include "server/bucket/background/endangered_ranks.h"
#include "server/bucket/bucket_scheme.h"

namespace lhrs {

// Erases the leftovers, the records that a bucket has handed to another. It also compacts: it moves
// records into the ranks that deletions have freed.
class Cleaner {
 public:
  Cleaner(ColumnLeader& leader, BucketScheme& scheme, EndangeredRanks& endangered)
      : leader_(leader), peers_(leader.peers()), scheme_(scheme), endangered_(endangered) {}

  Task<> run();
  bool compacts() const { return has_gaps() && (awaits_split_ || may_compact()); }
  bool at_rest() const { return awaits_split_ || !has_gaps(); }

 private:
  bool has_gaps() const;
  bool may_compact() const;
  uint64_t last_step() const { return peers_.context().map.file(peers_.file()).step_id(); }
  bool expects_split() const;
  Task<> await_split();
  Task<Status> drop_leftovers();
  Task<Result<uint64_t>> drop_slice(std::string& cursor, uint64_t round, bool& more);
  Task<Result<uint64_t>> compact_slice();

  ColumnLeader& leader_;
  Peers& peers_;
  BucketScheme& scheme_;
  EndangeredRanks& endangered_;
  uint64_t step_seen_ = last_step();
  bool awaits_split_ = false;
};

}  // namespace lhrs

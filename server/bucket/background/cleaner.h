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
  bool has_gaps() const;
  bool compacts() const { return has_gaps() && may_compact(); }

 private:
  bool may_compact() const;
  Task<Status> drop_leftovers();
  Task<Result<uint64_t>> drop_slice(std::string& cursor, uint64_t round, bool& more);
  Task<Result<uint64_t>> compact_slice();

  ColumnLeader& leader_;
  Peers& peers_;
  BucketScheme& scheme_;
  EndangeredRanks& endangered_;
};

}  // namespace lhrs

#pragma once

#include "server/bucket/bucket_scheme.h"

namespace lhrs {

// Hands a bucket's records to another: half of them in a split, and otherwise all. An attempt
// copies them while writers go on, then copies what those changed, and holds them only for the last
// of it. Until the sender switches, nobody reads the copies, so a failed attempt is begun again.
class Exporter {
 public:
  Exporter(ColumnLeader& sender, BucketScheme& scheme);
  ~Exporter();

  // For a step that is only `ahead`, it stops before the switch, and the next call goes on there.
  Task<Status> run(pb::Reshape step);

 private:
  class Attempt;

  ColumnLeader& sender_;
  BucketScheme& scheme_;
  uint64_t batches_ = 0;  // of all attempts in this epoch
  std::unique_ptr<Attempt> prepared_;
};

}  // namespace lhrs

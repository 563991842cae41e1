#pragma once

#include "server/coordinator/steward.h"

namespace lhrs {

// Splits the buckets of one file, one at a time, when its mean load calls for it. The source
// bucket's level is the truth about a split, so there is nothing to remember across a crash.
class Growth {
 public:
  Growth(Runtime& runtime, Caller& caller, Ledger& ledger, Roster& roster, Steward& steward,
         FileId file);

  Task<> run();
  bool due() const;
  // Why the split that is due cannot go on; empty if it can.
  const std::string& obstacle() const { return obstacle_; }

 private:
  Task<Status> split();
  // True if the source has the level that the split gives it.
  Task<Result<bool>> ask_source(bool only_ask);

  Runtime& runtime_;
  Caller& caller_;
  Ledger& ledger_;
  const ClusterMap& map_;
  Roster& roster_;
  Steward& steward_;
  FileId file_;
  std::string obstacle_;
};

}  // namespace lhrs

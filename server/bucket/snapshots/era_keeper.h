#pragma once

#include "server/bucket/column_leader.h"

namespace lhrs {

// Takes a bucket from one era to the next. The coordinator first has every bucket hold its lock,
// and raises the era only once all do, so no write falls between two of them. No clock is trusted:
// a hold that has ended, by its time or with its epoch, refuses to raise.
class EraKeeper {
 public:
  explicit EraKeeper(ColumnLeader& leader) : leader_(leader), ended_(leader.peers().runtime()) {}

  void start(Scope& scope) { scope_ = &scope; }
  Task<Result<Response>> serve(const pb::EraChange& request);

 private:
  Task<Result<Response>> hold(const pb::EraChange& request);
  Task<Result<Response>> raise(const pb::EraChange& request);
  Task<> keep_holding(Lock::Guard guard, uint64_t attempt, Time until);
  void end(uint64_t attempt);

  ColumnLeader& leader_;
  Scope* scope_ = nullptr;
  uint64_t holding_ = 0;  // for this attempt
  uint64_t last_ended_ = 0;
  Signal ended_;
};

// The bucket's state once it has heard of these eras.
pb::BucketState with_eras(const ColumnLeader& leader, const pb::Eras& heard);

}  // namespace lhrs

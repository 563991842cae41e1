#pragma once

#include "server/bucket/background/cleaner.h"
#include "server/bucket/background/deletion_watch.h"
#include "server/bucket/background/stripe_sweeper.h"
#include "server/bucket/clones/rank_closer.h"
#include "server/bucket/reshaper.h"
#include "server/bucket/snapshots/version_sweeper.h"

namespace lhrs {

// A data bucket during one epoch, at the member that leads its column. It forwards the requests
// that are not its own, and hands each of the others to the part that serves it.
class Bucket {
 public:
  // The request belongs to another bucket.
  struct Forward {
    pb::Site next;
    pb::FileState shape;
  };
  using Outcome = std::variant<Response, Forward>;
  using MakeScheme = std::unique_ptr<BucketScheme> (*)(ColumnLeader&);

  Bucket(Peers& peers, uint32_t column, MakeScheme make_scheme);
  void start(Scope& scope);

  Task<Result<Outcome>> serve(const pb::Access& access, const Parts& parts);
  pb::BucketReport report() const;
  // No background work is left, whose state could change without a write.
  bool at_rest() const;
  ColumnLeader& leader() { return leader_; }
  RankCloser& closer() { return closer_; }

 private:
  // After a miss, the outcome is void and nothing has changed.
  Task<Result<Outcome>> try_to_serve(const pb::Access& access, const Parts& parts,
                                     CacheMisses& misses);
  Task<Result<Response>> dispatch(const pb::Access& access, const Parts& parts, Lock::Guard guard,
                                  CacheMisses& misses);
  Outcome forward(const pb::Access& access) const;
  void revoke(uint64_t client);
  void forget_loss();

  ColumnLeader leader_;
  std::unique_ptr<BucketScheme> scheme_;
  EndangeredRanks endangered_;
  Reshaper reshaper_;
  RankCloser closer_;
  Cleaner cleaner_;
  StripeSweeper sweeper_;
  DeletionWatch deletions_{leader_};
  EraKeeper eras_{leader_};
  VersionSweeper versions_{leader_, endangered_};
};

}  // namespace lhrs

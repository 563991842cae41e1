#pragma once

#include "server/bucket/bucket.h"
#include "server/schemes/courier.h"

namespace lhrs {

// A bucket of LH*g's primary file. Its records keep their ranks when they move, so a split leaves
// the parity file alone.
class PrimaryBucket final : public Bucket {
 public:
  PrimaryBucket(Peers& peers, uint32_t column);

  void start(Scope& scope) override;
  Task<Result<Outcome>> serve(const pb::Access& access, const Parts& parts) override;
  pb::BucketReport report() const override;

 private:
  Task<Result<Response>> dispatch(const pb::Access& access, const Parts& parts,
                                  Lock::Guard guard) override;
  Task<Status> ready_batch(pb::Import& batch, Parts& parts, const pb::Reshape& step) override;
  bool full() const override { return Bucket::full() || peers_.host().parity_is_full; }
  Task<Status> ready_switch() override { return courier_.drain(); }
  Task<Status> disown(Editor& editor, const Located& record) override;
  Task<Status> take_in(Editor& editor, const pb::Import& request, const Parts& parts) override;

  Response probe(uint64_t hash, const pb::Probe& request);
  void release(const pb::Release& request);
  Task<> recover_ranks();
  Task<Status> mark_away(std::map<Rank, uint64_t> hashes);

  Courier courier_;
  // Of the last batch that an earlier epoch has imported.
  pb::Stamp inherited_fence_;
  bool knows_its_ranks_;
};

}  // namespace lhrs

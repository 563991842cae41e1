#pragma once

#include "server/bucket/bucket_scheme.h"
#include "server/schemes/lhg/parity_updater.h"

namespace lhrs {

// A bucket of LH*g's primary file. Its records keep their ranks when they move, so a split leaves
// the parity file alone.
class PrimaryBucket final : public BucketScheme {
 public:
  PrimaryBucket(ColumnLeader& leader, const GroupingNode& node);

  void start(Scope& scope) override;
  void add_to(pb::BucketReport& report) const override { report.set_undelivered(!updater_.idle()); }
  Status admit(const pb::Access& access) const override;
  // The holder of the lock may be waiting for the bucket that probes.
  bool needs_lock(const pb::Access& access) const override { return !access.has_probe(); }
  Task<Result<Response>> answer(const pb::Access& access) override;
  bool apply(const pb::Access& access) override;
  bool full() const override { return BucketScheme::full() || node_.parity_is_full(); }
  Task<Status> ready_batch(pb::Import& batch, Parts& parts, const pb::Reshape& step) override;
  Task<Status> ready_switch() override { return updater_.drain(); }
  Task<Status> disown(DeltaBuilder& builder, const Located& record) override;
  Task<Status> take_in(DeltaBuilder& builder, const pb::Import& request,
                       const Parts& parts) override;
  OutsideParity outside_parity() const override;

 private:
  Response probe(uint64_t hash, const pb::Probe& request);
  void let_go(DeltaBuilder& builder, const Located& record) const;
  Task<> recover_ranks();
  Task<Status> mark_away(std::map<Rank, uint64_t> hashes);

  const GroupingNode& node_;
  ParityUpdater updater_;
  // Of the last batch that an earlier epoch has imported.
  pb::Stamp inherited_fence_;
  bool knows_its_ranks_;
};

}  // namespace lhrs

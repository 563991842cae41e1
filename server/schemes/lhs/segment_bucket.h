#pragma once

#include "server/bucket/bucket_scheme.h"

namespace lhrs {

// The sender of a split stages segments in the receiver's group.
class SegmentNode final : public NodeScheme {
 public:
  bool calls_other_groups() const override { return true; }
};

// A bucket of LH*s. Each of its records is a stripe by itself, so no Δ-record carries bytes.
class SegmentBucket final : public BucketScheme {
 public:
  using BucketScheme::BucketScheme;

  Task<Status> edit(DeltaBuilder& builder, const Changes& changes, const Parts& parts) override;
  Task<Status> ready_batch(pb::Import& batch, Parts& parts, const pb::Reshape& step) override;
  Task<Result<std::set<Rank>>> find_void(const std::vector<Rank>& ranks) override;

 private:
  Task<Result<std::vector<Rank>>> stage_at_receiver(const pb::Reshape& step, Parts records);
};

}  // namespace lhrs

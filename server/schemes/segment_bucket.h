#pragma once

#include "server/bucket/bucket.h"

namespace lhrs {

// A bucket of LH*s. Each of its records is a stripe by itself, so no Δ-record carries bytes.
class SegmentBucket final : public Bucket {
 public:
  using Bucket::Bucket;

 private:
  Task<Status> edit(Editor& editor, const Changes& changes, const Parts& parts) override;
  Task<Status> ready_batch(pb::Import& batch, Parts& parts, const pb::Reshape& step) override;
  Task<Result<std::set<Rank>>> find_void(const std::vector<Rank>& ranks) override;
  Task<Result<std::vector<Rank>>> stage_at_receiver(const pb::Reshape& step, Parts records);
};

}  // namespace lhrs

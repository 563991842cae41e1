#include "server/schemes/buckets.h"

#include "server/schemes/primary_bucket.h"
#include "server/schemes/segment_bucket.h"

namespace lhrs {

std::unique_ptr<Bucket> make_bucket(Peers& peers, uint32_t column) {
  const SchemeKind scheme = peers.shelf().scheme().kind();
  if (scheme == SchemeKind::kLhg) return std::make_unique<PrimaryBucket>(peers, column);
  if (scheme == SchemeKind::kLhs) return std::make_unique<SegmentBucket>(peers, column);
  return std::make_unique<Bucket>(peers, column);
}

}  // namespace lhrs

#include "server/schemes/schemes.h"

#include "server/schemes/lhg/primary_bucket.h"
#include "server/schemes/lhs/segment_bucket.h"

namespace lhrs {

std::unique_ptr<NodeScheme> make_node_scheme(NodeContext& context, const pb::Settings& settings) {
  switch (scheme_of(settings)) {
    case SchemeKind::kLhg:
      return std::make_unique<GroupingNode>(context);
    case SchemeKind::kLhs:
      return std::make_unique<SegmentNode>();
    case SchemeKind::kLhrs:
      break;
  }
  return std::make_unique<NodeScheme>();
}

std::unique_ptr<BucketScheme> make_bucket_scheme(ColumnLeader& leader) {
  const Peers& peers = leader.peers();
  switch (scheme_of(peers.shard().store().settings(), peers.file())) {
    case SchemeKind::kLhg:
      return std::make_unique<PrimaryBucket>(leader,
                                             static_cast<GroupingNode&>(*peers.context().scheme));
    case SchemeKind::kLhs:
      return std::make_unique<SegmentBucket>(leader);
    case SchemeKind::kLhrs:
      break;
  }
  return std::make_unique<BucketScheme>(leader);
}

}  // namespace lhrs

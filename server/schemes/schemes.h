#pragma once

#include "server/bucket/bucket_scheme.h"

namespace lhrs {

std::unique_ptr<NodeScheme> make_node_scheme(NodeContext& context, const pb::Settings& settings);
// The node's scheme must have been made by the above.
std::unique_ptr<BucketScheme> make_bucket_scheme(ColumnLeader& leader);

}  // namespace lhrs

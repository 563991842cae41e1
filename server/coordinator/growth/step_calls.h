#pragma once

#include "server/coordinator/term_context.h"

namespace lhrs {

// The coordinator's calls to the buckets of a step.

// With a new step id, and without the step itself.
Result<pb::Reshape> request_for_step(const TermContext& term, FileId file,
                                     const pb::FileState& next);
// `known` is the file's state after a step that has taken place. Returns the bucket's own.
Task<Result<pb::FileState>> ask_bucket(const TermContext& term, FileId file, pb::Site site,
                                       pb::FileState known, pb::Reshape request);

}  // namespace lhrs

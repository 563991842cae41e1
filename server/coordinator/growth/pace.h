#pragma once

#include "server/coordinator/term_context.h"

namespace lhrs {

// Decides when a file's next group may begin a split or merge that is due.
class Pace {
 public:
  Pace(const TermContext& term, FileId file) : term_(term), file_(file) {}

  bool must_wait(const pb::FileState& next) { return awaits_deletions(next) || rests(next); }
  // A group has begun, or has finished, to hand over clones.
  void begin_cloning() { cloning_since_ = term_.runtime.now(); }
  void end_cloning();

 private:
  bool awaits_deletions(const pb::FileState& next);
  bool rests(const pb::FileState& next);

  TermContext term_;
  FileId file_;
  uint64_t least_load_ = UINT64_MAX;  // at which a merge was due, since the last split
  Time shrinking_until_;
  Time cloning_since_;
  Time rests_until_;
  Time asked_at_;
  uint64_t last_load_ = 0;  // when these steps began, or the file was last found to grow
  Time growing_until_;
};

}  // namespace lhrs

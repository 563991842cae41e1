#pragma once

#include "server/coordinator/group_manager.h"
#include "server/coordinator/scrub/scrub_passes.h"

namespace lhrs {

// Has every member verify its records, on request and on a schedule. It saves how far it has come,
// and a later coordinator goes on from there.
class Scrubber {
 public:
  Scrubber(const TermContext& term, const GroupManager& groups, const SchemeRules& scheme);

  // Reads all, unless a restart has interrupted a scrub that was requested: it then finishes that.
  Task<Result<pb::Scrubbed>> scrub();
  // The next request must not build on what was found before.
  Task<> note_loss();
  // Also finishes a scrub that nobody waits for.
  Task<> keep_schedule();

 private:
  using Pass = ScrubPasses::Pass;

  bool is_due() const;
  Task<Result<pb::Scrubbed>> run();
  Task<Status> scrub_group(GroupId group, Pass& pass);
  // False if no member has answered.
  Task<bool> take_turn(pb::View view, std::vector<Position> positions, Pass& pass);
  Task<> save();

  Runtime& runtime_;
  Caller& caller_;
  ClusterState& cluster_;
  const GroupManager& groups_;
  const SchemeRules& scheme_;
  ScrubPasses passes_;
  bool requested_;
  bool scheduled_ = false;  // what is running gives way to a request
  uint32_t requests_ = 0;
  Time begun_;
  Time save_at_;
  Lock running_;
};

}  // namespace lhrs

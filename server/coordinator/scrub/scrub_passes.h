#pragma once

#include "server/coordinator/membership/group_health.h"

namespace lhrs {

// How far one scrub has come in each group, and what it has found.
class ScrubPasses {
 public:
  struct Pass {
    pb::ScrubProgress::Pass state;
    Time begun = kNever;
  };

  ScrubPasses() = default;
  // Goes on from what a former coordinator has saved.
  ScrubPasses(const ClusterMap& map, const pb::ScrubProgress& saved, Time now);

  // The groups that are still to be read, each with the point to go on from.
  std::map<GroupId, Pass*> due(const GroupHealth& health);
  // Small, however many groups there are. It may leave out some work that is done.
  pb::ScrubProgress progress(const GroupHealth& health) const;
  pb::Scrubbed total() const;

 private:
  std::map<GroupId, Pass> passes_;
  pb::Scrubbed earlier_;
};

void add_to(pb::Scrubbed& total, const pb::Scrubbed& part);

}  // namespace lhrs

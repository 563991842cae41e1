#pragma once

#include "server/coordinator/steward.h"

namespace lhrs {

// Has every member verify its records, on request and on a schedule.
class Scrubber {
 public:
  Scrubber(Runtime& runtime, Caller& caller, Ledger& ledger, const Steward& steward)
      : runtime_(runtime), caller_(caller), ledger_(ledger), steward_(steward) {}

  // `pause` comes after each slice, and leaves the disks to users.
  Task<Result<pb::Scrubbed>> scrub(Duration pause);
  Task<> keep_schedule();

 private:
  Task<Status> scrub_group(GroupId group, Duration pause, pb::Scrubbed& total);

  Runtime& runtime_;
  Caller& caller_;
  Ledger& ledger_;
  const Steward& steward_;
};

}  // namespace lhrs

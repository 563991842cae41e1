#pragma once

#include "server/coordinator/growth.h"

namespace lhrs {

// Sees the parity file of lhg through the loss of a bucket. It marks the volume as unprotected, so
// that writers may go on without that file; gives lost buckets a new, empty home; and then has all
// of them catch up with the primary file.
class ParityKeeper {
 public:
  ParityKeeper(Runtime& runtime, Caller& caller, Ledger& ledger, Roster& roster, Steward& steward,
               const Growth& growth)
      : runtime_(runtime),
        caller_(caller),
        ledger_(ledger),
        map_(ledger.map()),
        roster_(roster),
        steward_(steward),
        growth_(growth) {}

  Task<> run();
  // What it is doing, and what it waits for the operator to do; empty if nothing.
  const std::string& activity() const { return activity_; }
  const std::string& obstacle() const { return obstacle_; }

 private:
  std::vector<GroupId> missing_buckets() const;
  Task<> turn();
  Task<> replace(std::vector<GroupId> missing);
  bool may_audit() const;
  Task<Status> audit();
  Task<Status> audit_bucket(uint32_t bucket, uint32_t level);
  Task<Status> watch();
  void note_full_nodes();

  Runtime& runtime_;
  Caller& caller_;
  Ledger& ledger_;
  const ClusterMap& map_;
  Roster& roster_;
  Steward& steward_;
  const Growth& growth_;
  // Buckets that have caught up, and the versions of the protection and the file for which they
  // have.
  std::set<uint32_t> audited_;
  std::pair<uint64_t, uint64_t> audited_for_;

  std::string activity_;
  std::string obstacle_;
};

}  // namespace lhrs

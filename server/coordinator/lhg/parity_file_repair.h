#pragma once

#include "server/coordinator/growth/growth.h"

namespace lhrs {

struct ParityFileState {
  bool given_up = false;  // until the map says so itself
  bool full = false;      // a node of the file is
  // Polls carry a lease under which buckets need not update the file. None from this coordinator or
  // an earlier one was granted after `last_bypass`.
  bool bypassed = false;
  Time last_bypass;
  // What the repair is doing, and what it waits for the operator to do; empty if nothing.
  std::string activity;
  std::string obstacle;
};

inline void set_protection(pb::Volume& volume, bool protects) {
  volume.set_unprotected(!protects);
  volume.set_protection_version(volume.version());
}

// Sees the parity file of lhg through the loss of a bucket. It marks the volume as unprotected, so
// that writers may go on without that file; gives lost buckets a new, empty home; and then has all
// of them catch up with the primary file.
class ParityFileRepair {
 public:
  ParityFileRepair(const TermContext& term, GroupManager& groups, const Growth& growth,
                   ParityFileState& state)
      : runtime_(term.runtime),
        caller_(term.caller),
        cluster_(term.cluster),
        map_(term.map()),
        poller_(term.poller),
        reports_(term.reports()),
        groups_(groups),
        growth_(growth),
        state_(state) {}

  Task<> run();

 private:
  struct Settled {
    uint64_t step_id = 0;
    Time since;
  };

  void note_steps();
  bool is_astray(const pb::View& view) const;
  std::vector<GroupId> missing_buckets() const;
  bool lacks_data() const;
  void set_bypassed(bool bypassed);
  Task<> turn();
  Task<> replace(std::vector<GroupId> missing);
  bool may_audit() const;
  Task<Status> audit();
  Task<Status> audit_bucket(uint32_t bucket, uint32_t level);
  Task<Status> watch();
  void note_full_nodes();

  Runtime& runtime_;
  Caller& caller_;
  ClusterState& cluster_;
  const ClusterMap& map_;
  NodePoller& poller_;
  const NodeReports& reports_;
  GroupManager& groups_;
  const Growth& growth_;
  ParityFileState& state_;
  // Reports from then on must agree with the file's state.
  std::optional<Settled> settled_;
  // Buckets that have caught up, and the versions of the protection and the file for which they
  // have.
  std::set<uint32_t> audited_;
  std::pair<uint64_t, uint64_t> audited_for_;
};

}  // namespace lhrs

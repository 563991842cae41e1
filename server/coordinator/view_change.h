#pragma once

#include "common/addressing/scheme.h"
#include "common/rpc/caller.h"
#include "server/coordinator/ledger.h"

namespace lhrs {

// One attempt to give a group a new epoch. The members that were complete in the old one, at least
// a group size of them, roll forward to the last Δ-record that any of them holds; the other seats
// that answer join as learners. docs/architecture.md has the reasons for each step.
class ViewChange {
 public:
  struct Plan {
    pb::View wanted;  // members that are not absent are invited; their roles are decided here
    // Members that are up and lose their seat. Sealing them spares the wait for their leases.
    std::vector<pb::Seat> leaving;
    // Fewer complete seats call the attempt off, so that no member leaves while it is needed.
    uint32_t least_complete = 0;
    // Positions that must be complete.
    std::vector<uint32_t> needed;
  };

  ViewChange(Runtime& runtime, Caller& caller, Ledger& ledger, Plan plan, Time last_grant);

  Task<Status> run();
  // The node at which the attempt failed, if it was one node.
  std::optional<uint32_t> culprit() const { return culprit_; }

 private:
  Task<> seal();
  Status choose_sources();
  // The complete member with the most of the column.
  const pb::Seat* most_advanced(uint32_t column) const;
  bool is_complete(const pb::Seat& seat) const;
  std::vector<pb::Seat*> invited();
  Status choose_for_blank_seats();
  Time end_of_old_leases() const;
  Task<Result<Response>> call(const pb::Seat& seat, pb::MemberRequest request);
  Task<Status> tell_members(std::function<void(const pb::Seat&, pb::MemberRequest&)> fill);

  Runtime& runtime_;
  Caller& caller_;
  Ledger& ledger_;
  uint32_t group_size_;
  pb::View old_;
  pb::View next_;
  std::vector<pb::Seat> leaving_;
  uint32_t least_complete_;
  std::vector<uint32_t> needed_;
  std::unique_ptr<Scheme> scheme_;
  Time last_grant_;
  Time sealed_at_;
  std::map<uint32_t, pb::Sealed> sealed_;  // by node
  std::map<uint32_t, pb::Prepare::Mode> modes_;
  pb::Prepare prepare_;
  std::optional<uint32_t> culprit_;
};

bool has_blank_seats(const pb::View& view);

}  // namespace lhrs

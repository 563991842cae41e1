#pragma once

#include "common/rpc/caller.h"
#include "server/coordinator/ledger.h"
#include "server/coordinator/sources.h"

namespace lhrs {

// One attempt to give a group a new epoch. The members that are complete, at least a group size of
// them, roll forward to the last Δ-record that any of them holds; the other seats that answer join
// as learners. docs/architecture.md has the reasons for each step.
class ViewChange {
 public:
  struct Plan {
    pb::View wanted;  // members that are not absent are invited; their roles are decided here
    // Members that are up and not invited. Sealing them tells what they hold, and spares the wait
    // for their leases.
    std::vector<pb::Seat> leaving;
    // Fewer complete seats call the attempt off, so that no member leaves while it is needed.
    uint32_t least_complete = 0;
    // Positions that must be complete.
    std::vector<uint32_t> needed;
    // It goes on without members that may hold later writes.
    bool abandons = false;
    // Leaders give notice of changes that a missing member would miss.
    bool watches = true;
  };

  ViewChange(Runtime& runtime, Caller& caller, Ledger& ledger, Plan plan, Time last_grant);

  Task<Status> run();
  // The node at which the attempt failed, if it was one node.
  std::optional<uint32_t> culprit() const { return culprit_; }

 private:
  Task<Holdings> seal();
  Result<Sources> choose_sources(const Quorum& quorum);
  Status note_rollbacks(const Quorum& quorum, const Sources& sources);
  void conclude_view(const Quorum& quorum, const Sources& sources);
  void note_baseline(const Quorum& quorum, const Sources& sources);
  std::vector<pb::Seat*> invited();
  Time end_of_old_leases(const Quorum& quorum) const;
  Task<Result<Response>> call(const pb::Seat& seat, pb::MemberRequest request);
  Task<Status> tell_members(std::function<void(const pb::Seat&, pb::MemberRequest&)> fill);

  Runtime& runtime_;
  Caller& caller_;
  Ledger& ledger_;
  uint32_t group_size_;
  pb::View old_;
  Plan plan_;
  pb::View& next_ = plan_.wanted;
  std::unique_ptr<Scheme> scheme_;
  Time last_grant_;
  Time sealed_at_;
  std::optional<uint32_t> culprit_;
};

bool has_blank_seats(const pb::View& view);

}  // namespace lhrs

#pragma once

#include "common/client/locator.h"
#include "common/runtime/concurrency.h"

namespace lhrs {

// A write is done once all members of its group have it. They tell the client so themselves, which
// saves the way back through the bucket: a quarter of the delay. If the client also proposes the
// write to the followers, it saves the way there too.
class VoucherCollector {
 public:
  VoucherCollector(Runtime& runtime, Caller& caller, const Locator& locator);

  // Tells the group's nodes, in the background, where to send this client's vouchers.
  void listen_to(GroupId group, uint64_t client);
  // No other write is under way, which would take the same place, and the nodes are far.
  bool is_worth_proposing() const {
    return tallies_.empty() && quickest_write_ >= runtime_.limits().propose_above &&
           runtime_.now() >= no_proposals_until_;
  }
  // The refusal of a proposed write takes a sync, and mounts that meet once often do so again.
  void note_refusal() { no_proposals_until_ = runtime_.now() + 500ms; }
  // For a write that has just been sent to its bucket. It never ends if a voucher is missing.
  Task<Result<Response>> collect(const pb::Access& request, const Parts& parts);

 private:
  struct Vouched {
    std::set<uint32_t> members;
    std::optional<pb::Voucher> of_bucket;  // a follower that only holds a proposal has no answer
  };
  struct Tally {
    uint64_t client = 0;
    Signal complete;
    // A write that is tried again may be in the logs of two epochs, or of two buckets.
    std::map<std::string, Vouched> by_position;
    std::optional<pb::Accessed> answer;
  };

  Task<> introduce(NodeId node);
  Task<> propose(NodeId node, const pb::Access& request, const Parts& parts);
  void take(const pb::Voucher& voucher);
  void note_time(Duration time);

  Runtime& runtime_;
  Caller& caller_;
  const Locator& locator_;
  std::map<NodeId, Time> renew_at_;
  uint64_t client_ = 0;
  Time no_proposals_until_;
  Duration quickest_write_{};           // of late
  std::map<uint64_t, Tally*> tallies_;  // by sequence
  Scope introductions_;
};

}  // namespace lhrs

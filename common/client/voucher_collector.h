#pragma once

#include "common/client/locator.h"
#include "common/runtime/concurrency.h"

namespace lhrs {

// A write is done once all members of its group have it. They tell the client so themselves, which
// saves the way back through the bucket: a quarter of the delay.
class VoucherCollector {
 public:
  VoucherCollector(Runtime& runtime, Caller& caller, const Locator& locator);

  // Tells the group's nodes, in the background, where to send this client's vouchers.
  void listen_to(GroupId group, uint64_t client);
  // It never ends if one is missing.
  Task<Result<Response>> collect(uint64_t client, uint64_t sequence);

 private:
  struct Tally {
    uint64_t client = 0;
    Signal complete;
    // A write that is tried again may be in the logs of two epochs, or of two buckets.
    std::map<std::string, std::set<uint32_t>> members_by_position;
    std::optional<pb::Accessed> answer;
  };

  Task<> introduce(NodeId node);
  void take(const pb::Voucher& voucher);

  Runtime& runtime_;
  Caller& caller_;
  const Locator& locator_;
  std::map<NodeId, Time> renew_at_;
  uint64_t client_ = 0;
  std::map<uint64_t, Tally*> tallies_;  // by sequence
  Scope introductions_;
};

}  // namespace lhrs

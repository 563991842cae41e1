#pragma once

#include "server/group/voucher_queue.h"

namespace lhrs {

// The other side of the Replicator: it applies the Δ-records that the leaders of columns send.
class LogFollower {
 public:
  explicit LogFollower(Peers& peers) : peers_(peers), shard_(peers.shard()) {}

  // Each answer extends the leader's lease.
  Task<Result<Response>> append(pb::Append request, Parts parts);
  // Answers once the Δ-records up to that one are on this member's disk.
  Task<Result<Response>> flush(pb::Flush request);
  // Holds a client's write for the place after the last Δ-record, and names that place. Only one
  // write gets it.
  Result<Response> hold_proposal(const pb::Access& access, const Parts& parts);
  // The epoch has ended.
  void retire() { watches_.clear(); }
  // When it last extended the lease of each column's leader.
  const std::map<uint32_t, Time>& last_heard() const { return last_heard_; }

 private:
  // For a column that this member does not follow; see change_notice.h.
  Task<Result<Response>> take_notice(pb::Append request);

  Task<> displace_when_stale(uint32_t column);

  VoucherQueue& vouchers(uint32_t column) {
    return vouchers_.try_emplace(column, peers_.context()).first->second;
  }

  Peers& peers_;
  Shard& shard_;
  std::map<uint32_t, Time> last_heard_;
  std::map<uint32_t, VoucherQueue> vouchers_;
  std::map<uint32_t, Scope> watches_;  // of proposals, by column
};

}  // namespace lhrs

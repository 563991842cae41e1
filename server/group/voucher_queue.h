#pragma once

#include "server/group/peers.h"

namespace lhrs {

// The vouchers that a member owes for the Δ-records of one column which it has applied.
class VoucherQueue {
 public:
  explicit VoucherQueue(NodeContext& context) : context_(context) {}

  static DeltaNumber number_of(const pb::Voucher& voucher) {
    return DeltaNumber{voucher.answer().position().stamp().number()};
  }
  // In the order of their Δ-records.
  void add(pb::Voucher voucher) {
    if (voucher.sync()) {
      unsynced_.push_back(std::move(voucher));
    } else {
      context_.send_voucher(std::move(voucher));
    }
  }
  void note_synced(DeltaNumber through) {
    for (; !unsynced_.empty() && number_of(unsynced_.front()) <= through; unsynced_.pop_front())
      context_.send_voucher(std::move(unsynced_.front()));
  }

 private:
  NodeContext& context_;
  std::deque<pb::Voucher> unsynced_;
};

}  // namespace lhrs

#pragma once

#include "common/addressing/ranks.h"
#include "common/client/record_io.h"

namespace lhrs {

// Under LH*g only the buckets write parity, so a client never encodes.
class GroupingIo final : public RecordIo {
 public:
  bool writes_stripes() const override { return false; }
  bool is_like_names() const override { return false; }
  std::vector<pb::Seat> parity_seats(const Client& client, FileId /*file*/, BucketId /*bucket*/,
                                     Rank rank) const override {
    const pb::NodeInfo* node = client.locator().map().server_of(
        FileId::kParity, client.bucket_of(FileId::kParity, parity_hash(rank)));
    pb::Seat seat;
    seat.set_node(node == nullptr ? 0 : node->id());
    seat.set_role(pb::ACTIVE);
    return {seat};
  }
};

}  // namespace lhrs

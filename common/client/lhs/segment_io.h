#pragma once

#include "common/client/lhs/segments.h"
#include "common/client/record_io.h"

namespace lhrs {

class SegmentIo final : public RecordIo {
 public:
  Task<Result<Found>> read(Client& client, FileId /*file*/, uint64_t hash,
                           pb::Read request) const override {
    return read_segments(client, hash, std::move(request));
  }
  Task<Result<Written>> write(Client& client, FileId /*file*/, uint64_t hash, pb::Write request,
                              Parts parts) const override {
    return write_segments(client, hash, std::move(request), std::move(parts));
  }
  bool writes_stripes() const override { return false; }
  bool is_like_names() const override { return false; }
  // All other members have a segment.
  std::vector<pb::Seat> parity_seats(const Client& client, FileId file, BucketId bucket,
                                     Rank /*rank*/) const override {
    const ClusterMap& map = client.locator().map();
    const pb::View* view = map.view(map.group_of(file, bucket));
    if (view == nullptr) return {};
    std::vector seats(view->seats().begin(), view->seats().end());
    seats.erase(seats.begin() + raw(bucket) % view->group().size());
    return seats;
  }
};

}  // namespace lhrs

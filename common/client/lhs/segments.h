#pragma once

#include "common/addressing/lhs/segment_scheme.h"
#include "common/addressing/ranks.h"
#include "common/client/client.h"

// The client's part in LH*s. A block's bucket has its key and names its rank; every member of the
// group has one segment at that rank. Segments never change: a write stages new ones, and one
// Δ-record then gives them the key.
namespace lhrs {

// As Client::read and Client::write.
Task<Result<Found>> read_segments(Client& client, uint64_t hash, pb::Read request);
Task<Result<Written>> write_segments(Client& client, uint64_t hash, pb::Write request, Parts parts);

// A range of a record that was found with its version. Nothing if too few segments are intact.
Task<Result<std::optional<Bytes>>> fetch_segments(Client& client, BucketId bucket,
                                                  const Record& record, uint32_t offset,
                                                  uint32_t length);
// Puts the records' segments on the disks of all members, and returns their ranks.
Task<Result<std::vector<Rank>>> stage_segments(Client& client, pb::View view, BucketId bucket,
                                               Parts records, bool use_reserve);

}  // namespace lhrs

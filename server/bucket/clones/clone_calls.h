#pragma once

#include "server/bucket/clones/parting.h"
#include "server/group/peers.h"

// The sender's calls to server/node/cloning.h.
namespace lhrs {

// As many stripes go into one request as hold so many records of the largest size in each column.
inline constexpr uint64_t kLargestRecordsPerClone = 16;

// With a fresh rank.
void add_clone(Peers& peers, pb::Clone& request, const Parting::Stripe& records);
// Has all members of the view stage the stripes, and marks those that are complete.
Task<Status> stage_on_all(Peers& peers, const pb::View& view, pb::Clone& request);
// All data seats of the view must be active.
Task<Status> tell_leaders(Peers& peers, const pb::View& view, pb::MemberRequest request);

}  // namespace lhrs

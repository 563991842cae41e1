#include "server/bucket/background/deletion_watch.h"

#include "common/addressing/features.h"
#include "common/runtime/coverage.h"
#include "server/bucket/clones/clone_calls.h"

namespace lhrs {
namespace {

// Each closing leaves some ranks partly filled, and uses up a generation.
constexpr uint64_t kShareOfBucketToClose = 16;
// The others are kept for sorting.
constexpr uint32_t kLastGenerationForDeleting = kLastGeneration / 2;

}  // namespace

bool DeletionWatch::is_due() const {
  const Peers& peers = leader_.peers();
  const uint64_t least =
      uint64_t{peers.runtime().limits().pages_deleted_to_close} * peers.shard().store().page_size();
  return leader_.bytes_of_deletion_burst() >=
             std::max(least, leader_.slot_bytes() / kShareOfBucketToClose) &&
         leader_.generation() < kLastGenerationForDeleting && peers.all_present() &&
         has_feature(peers.context().map.volume(), Feature::kSortedRanks);
}

Task<> DeletionWatch::run() {
  Peers& peers = leader_.peers();
  while (peers.shard().scheme().stripes() == Scheme::Stripes::kOfRecordGroups) {
    co_await leader_.cleanup_due().until([this] { return is_due(); });
    reached("ranks closed for deletions");
    pb::MemberRequest request;
    request.mutable_close_ranks()->set_generation(leader_.generation() + 1);
    // A column that has not heard learns of it with its next Δ-record.
    std::ignore = co_await tell_leaders(peers, peers.view(), std::move(request));
    co_await peers.runtime().sleep(1s);
  }
}

}  // namespace lhrs

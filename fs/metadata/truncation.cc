#include "fs/metadata/truncation.h"

#include "common/addressing/features.h"

namespace lhrs {
namespace {

constexpr int kMostRecentTruncations = 8;

// Sizes rise along the list, since a truncation stands for all earlier ones that kept more.
void add_truncation(google::protobuf::RepeatedPtrField<pb::Truncation>& list, uint64_t generation,
                    uint64_t size) {
  while (!list.empty() && list.rbegin()->size() >= size) list.RemoveLast();
  pb::Truncation& truncation = *list.Add();
  truncation.set_generation(generation);
  truncation.set_size(size);
}

}  // namespace

Task<Status> cut_off(Operation& operation, InodeId id, pb::Inode& inode, uint64_t size) {
  inode.set_generation(inode.generation() + 1);
  inode.set_claimed(0);
  add_truncation(*inode.mutable_truncations(), inode.generation(), size);
  auto& recent = *inode.mutable_recent_truncations();
  add_truncation(recent, inode.generation(), size);
  if (recent.size() > kMostRecentTruncations) recent.erase(recent.begin());
  return operation.add_reclaim_job(id);
}

bool was_cut(const pb::Inode& inode, uint64_t generation, uint64_t end) {
  if (inode.generation() == generation) return false;
  const auto& recent = inode.recent_truncations();
  const auto first = std::ranges::upper_bound(recent, generation, {}, &pb::Truncation::generation);
  // The list may have overflowed, and mounts of format 1 do not add to it.
  return first == recent.end() || recent.rbegin()->generation() != inode.generation() ||
         (first == recent.begin() && recent.size() == kMostRecentTruncations) ||
         first->size() < end;
}

bool overtakes_append(const Client& client, const pb::Inode& inode, uint64_t size) {
  // A mount of format 1 would drop its append, and not make it again.
  return inode.claimed() > inode.size() && size > inode.size() &&
         has_feature(client.locator().map().volume(), Feature::kAppendFences);
}

}  // namespace lhrs

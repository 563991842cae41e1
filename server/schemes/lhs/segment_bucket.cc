#include "server/schemes/lhs/segment_bucket.h"

#include "common/client/lhs/segments.h"

namespace lhrs {

Task<Status> SegmentBucket::edit(DeltaBuilder& builder, const Changes& changes,
                                 const Parts& parts) {
  const auto has_no_bytes = [](const pb::Change& change) {
    return change.kind() == pb::Change::ERASE || change.kind() == pb::Change::REPLACE ||
           change.kind() == pb::Change::REVERT;
  };
  if (!std::ranges::all_of(changes, has_no_bytes))
    co_return invalid("under lhs a block must be staged in segments");
  co_return co_await BucketScheme::edit(builder, changes, parts);
}

// The sender stripes the records for the receiver's group, as a client would.
Task<Status> SegmentBucket::ready_batch(pb::Import& batch, Parts& parts, const pb::Reshape& step) {
  Parts records;
  std::vector<pb::Change*> staged;
  auto payload = parts.begin();
  for (pb::Change& change : *batch.mutable_changes()) {
    const Bytes bytes = std::exchange(*payload++, {});
    if (change.kind() != pb::Change::PUT) continue;
    records.push_back(padded(bytes, change.length()));
    staged.push_back(&change);
  }
  if (staged.empty()) co_return Ok{};
  CO_LET(const std::vector<Rank> ranks, co_await stage_at_receiver(step, std::move(records)));
  for (size_t i = 0; i < staged.size(); ++i) {
    staged[i]->set_kind(pb::Change::REPLACE);
    staged[i]->set_rank(raw(ranks[i]));
    staged[i]->clear_cell();
  }
  co_return Ok{};
}

// A new epoch over there is no reason to start the whole step again.
Task<Result<std::vector<Rank>>> SegmentBucket::stage_at_receiver(const pb::Reshape& step,
                                                                 Parts records) {
  const NodeContext& context = peers_.context();
  for (const Time deadline = context.runtime.now() + 3 * kPatience;;
       co_await context.runtime.sleep(100ms)) {
    const pb::View* known = context.map.view(id_of(step.receivers().group()));
    const bool is_later = known != nullptr && known->epoch() > step.receivers().epoch();
    auto ranks = co_await stage_segments(context.client, is_later ? *known : step.receivers(),
                                         BucketId{step.next().receiver().bucket()}, records, false);
    if (!ranks.is(Code::kUnavailable) || context.runtime.now() >= deadline) co_return ranks;
  }
}

Task<Result<std::set<Rank>>> SegmentBucket::find_void(const std::vector<Rank>& ranks) {
  co_return std::set<Rank>(ranks.begin(), ranks.end());
}

}  // namespace lhrs

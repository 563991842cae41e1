#include "fs/data/batches_ahead.h"

namespace lhrs {

void BatchesAhead::extend(const Extents& dirty) {
  const Runtime& runtime = client_.runtime();
  const uint64_t size = map_.start_of(runtime.limits().blocks_per_batch_ahead);
  const uint64_t from = batches_.empty() ? 0 : batches_.back().end;
  const uint64_t end = map_.start_of_stripe(dirty.end());
  if (dirty.weight() < (batches_.size() + 1) * size || end < from + size ||
      !dirty.touches(end - 1, end))
    return;
  // Where a turn takes that long to come, stripes would expire before theirs.
  if (!batches_.empty() &&
      runtime.now() - batches_.front().begun > runtime.limits().time_to_publish / 4)
    return;
  if (!stripes_.writes_stripes(FileId::kBlocks, map_.block_size())) return;
  Extents batch;
  batch.add(dirty, from, end);
  std::vector<WholeRecord> records;
  for (BlockChange& change : batch.changes(map_.block_size())) {
    const uint64_t start = map_.start_of(change.block);
    if (change.bytes.size() == map_.block_size() && start >= from && start < end)
      records.push_back({map_.key(change.block), std::move(change.bytes)});
  }
  batches_.push_back({end, runtime.now(), stripes_.stage_ahead(FileId::kBlocks, records)});
}

std::optional<uint64_t> BatchesAhead::cut() const {
  return batches_.size() > 1 ? std::optional(batches_.front().end) : std::nullopt;
}

StripeStager::Ahead BatchesAhead::take(uint64_t end) {
  StripeStager::Ahead staged;
  for (; !batches_.empty() && batches_.front().end <= end; batches_.pop_front())
    std::ranges::move(batches_.front().staged, std::back_inserter(staged));
  return staged;
}

}  // namespace lhrs

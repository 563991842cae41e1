#pragma once

#include <deque>

#include "common/client/stripe_writer.h"
#include "fs/data/extents.h"

namespace lhrs {

// A file's writes are stored one batch after another. Where a writer outruns that, this cuts what
// it has buffered into batches and stages their stripes at once, so that the disks never run dry.
class BatchesAhead {
 public:
  BatchesAhead(Client& client, StripeWriter& stripes, InodeId id)
      : client_(client), stripes_(stripes), map_(client, id) {}

  // Stages one more batch, if `dirty` has grown by that much at its end.
  void extend(const Extents& dirty);
  // Where the first batch ends, if it is not the only one.
  std::optional<uint64_t> cut() const;
  // Of the batches up to this offset.
  StripeStager::Ahead take(uint64_t end);

 private:
  struct Batch {
    uint64_t end = 0;
    Time begun;
    StripeStager::Ahead staged;
  };

  Client& client_;
  StripeWriter& stripes_;
  BlockMap map_;
  std::deque<Batch> batches_;
};

}  // namespace lhrs

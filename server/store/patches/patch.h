#pragma once

#include <memory>

#include "common/addressing/scheme.h"

namespace lhrs {

// One change of a Δ-record: the difference of a range of one column's record.
struct Patch {
  uint32_t column = 0;
  uint32_t offset = 0;
  Bytes payload;
};

// What one member stores of the records of its group.
struct ShareLayout {
  std::shared_ptr<const Scheme> scheme;
  Position position{};

  uint32_t extent(uint32_t length) const { return scheme->extent(position, length); }
  // The range of the share that a patch changes.
  uint32_t begin(const Patch& patch) const { return extent(frame_of(patch)); }
  uint32_t end(const Patch& patch) const { return extent(patch.offset + patch.payload.size()); }
  // `range` holds the share from `start` on, and all that the patch changes.
  void apply(const Patch& patch, uint32_t start, ByteSpan range) const {
    scheme->update(position, patch.column, patch.offset - frame_of(patch), patch.payload.span(),
                   range.subspan(begin(patch) - start));
  }

  // What a patch has done to the share tells the patch.
  bool is_reversible() const { return scheme->home_of(0) == data_position(0); }
  // The change of the column, `length` bytes long, that changes the share by `difference`.
  Bytes cause_of(const Bytes& difference, uint32_t column, uint32_t length) const {
    if (position == data_position(column)) return difference;
    std::vector<Share> shares{{raw(position), difference}};
    for (uint32_t other = 0; other < scheme->group_size(); ++other) {
      if (other != column) shares.push_back({other, Bytes()});
    }
    return scheme->code().solve(column, shares, length);
  }

 private:
  uint32_t frame_of(const Patch& patch) const { return round_down(patch.offset, scheme->frame()); }
};

}  // namespace lhrs

#pragma once

#include "common/addressing/ranks.h"
#include "common/addressing/scheme.h"

namespace lhrs {

// LH*g: parity lies in a file of its own. The member beside the data buckets is only a witness,
// with their keys and logs. A rank is the paper's group key, whose origin names the group that gave
// it out.
class GroupingScheme final : public Scheme {
 public:
  GroupingScheme(std::unique_ptr<ErasureCode> code, uint32_t origin)
      : Scheme(std::move(code)), origin_(origin) {}

  bool mixes_columns() const override { return false; }
  Stripes stripes() const override { return Stripes::kNone; }
  uint32_t origin() const override { return origin_; }
  bool gives_out(Rank rank) const override { return origin_of(rank) == origin_; }
  uint32_t frame() const override { return 1; }
  uint32_t extent(Position position, uint32_t length) const override {
    return is_data(position, group_size()) ? length : 0;
  }

 private:
  uint32_t origin_;
};

}  // namespace lhrs

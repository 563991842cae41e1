#pragma once

#include "common/addressing/scheme.h"
#include "common/coding/lhs/bit_scatter.h"
#include "proto/cluster.pb.h"

namespace lhrs {

// LH*s: a rank has one record, and each member one segment of it.
class SegmentScheme final : public Scheme {
 public:
  // Stands for the whole record, which no member has.
  static constexpr Position kWhole{UINT8_MAX};

  explicit SegmentScheme(std::unique_ptr<ErasureCode> code);
  static Result<SegmentScheme> of(const pb::Settings& settings, uint32_t group_size);

  bool sees_all(Position /*position*/) const override { return true; }
  Position home_of(uint32_t /*column*/) const override { return kWhole; }
  bool mixes_columns() const override { return false; }
  Stripes stripes() const override { return Stripes::kOfOneRecord; }
  uint32_t frame() const override;
  uint32_t extent(Position position, uint32_t length) const override;
  void update(Position position, uint32_t column, uint32_t offset, ByteView delta,
              ByteSpan share) const override;
  std::optional<Bytes> solve(Position target, const std::vector<Share>& shares, uint32_t length,
                             const Check& is_right) const override;

  // Those of the first `members` positions.
  Parts segments(const Bytes& record, uint32_t members) const;
  // From the code's columns.
  Bytes join(const Parts& columns, uint32_t length) const { return bits_.gather(columns, length); }
  Bytes decode(const std::vector<Share>& shares, uint32_t length) const;

 private:
  uint32_t column_length(uint32_t length) const { return divide_up(length, code().columns()); }

  BitScatter bits_;
};

}  // namespace lhrs

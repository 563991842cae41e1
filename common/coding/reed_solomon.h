#pragma once

#include "common/coding/code.h"

namespace lhrs {

// Reed-Solomon over GF(2^8), with the generic parity matrix of the LH*RS paper (3.2.2).
class ReedSolomon final : public ErasureCode {
 public:
  using ErasureCode::ErasureCode;

  // The first row and the first column are ones. Both indices are below 128.
  static uint8_t parity_coefficient(uint32_t column, uint32_t parity);
  // Row by row: the factor of each survivor in each data column.
  std::vector<uint8_t> decoding_matrix(const std::vector<uint32_t>& survivors) const;

  void update(uint32_t position, uint32_t column, size_t offset, ByteView delta,
              ByteSpan share) const override;
  Bytes encode(uint32_t position, const Parts& columns, size_t length) const override;
  Parts decode(const std::vector<Share>& shares, size_t length) const override;
  Bytes solve(uint32_t target, const std::vector<Share>& shares, size_t length) const override;

 private:
  uint8_t coefficient(uint32_t position, uint32_t column) const;
};

}  // namespace lhrs

#pragma once

#include "common/coding/syndrome_code.h"

namespace lhrs {

// Reed-Solomon over GF(2^16), with the matrix of the LH*RS paper (Figure 14). Symbols have their
// low byte first.
class WideReedSolomon final : public SyndromeCode {
 public:
  using SyndromeCode::SyndromeCode;

  static uint16_t multiply(uint16_t a, uint16_t b);
  static uint16_t divide(uint16_t a, uint16_t b);
  // The first row and the first column are ones. Both indices are below 32.
  static uint16_t parity_coefficient(uint32_t column, uint32_t parity);

  uint32_t frame() const override { return 2; }

 private:
  void add(uint32_t parity, uint32_t column, size_t offset, ByteView delta,
           ByteSpan share) const override;
  Parts untangle(const std::vector<uint32_t>& missing, const std::vector<Share>& syndromes,
                 size_t length) const override;
};

}  // namespace lhrs

#pragma once

#include "common/coding/syndrome_code.h"

namespace lhrs {

// EVENODD, after Blaum, Brady, Bruck and Menon. A frame has p - 1 symbols for a prime p. The second
// parity adds up the diagonals, and adds the diagonal that has no symbol of its own to all others.
class EvenOdd final : public SyndromeCode {
 public:
  EvenOdd(uint32_t group_size, uint32_t page_size);

  uint32_t frame() const override { return (prime_ - 1) * symbol_; }

 private:
  void add(uint32_t parity, uint32_t column, size_t offset, ByteView delta,
           ByteSpan share) const override;
  Parts untangle(const std::vector<uint32_t>& missing, const std::vector<Share>& syndromes,
                 size_t length) const override;
  // Adds whole frames, each moved down by so many rows.
  void add_turned(uint32_t rows, ByteView from, ByteSpan to) const;

  uint32_t prime_ = 3;
  uint32_t symbol_;
};

}  // namespace lhrs

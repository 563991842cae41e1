#pragma once

#include "common/coding/syndrome_code.h"

namespace lhrs {

// The convolutional array code of the LH*RS paper (7.5.2): parity K adds column j moved by K * j
// symbols. Each page is coded by itself, with an overhang of its own, since otherwise decoding one
// page would need all that come before it.
class Convolutional final : public SyndromeCode {
 public:
  Convolutional(uint32_t group_size, uint32_t page_size);

  uint32_t symbol() const { return symbol_; }
  uint32_t frame() const override { return page_size_; }
  size_t extent(uint32_t position, size_t length) const override;

 private:
  void add(uint32_t parity, uint32_t column, size_t offset, ByteView delta,
           ByteSpan share) const override;
  Parts untangle(const std::vector<uint32_t>& missing, const std::vector<Share>& syndromes,
                 size_t length) const override;
  size_t overhang(uint32_t parity) const { return size_t{parity} * (group_size() - 1) * symbol_; }

  uint32_t page_size_;
  uint32_t symbol_;
};

}  // namespace lhrs

#pragma once

#include <array>

#include "common/coding/code.h"

namespace lhrs {

// The B-Code of Xu and Bruck, on two more positions than the group size. In each frame, a position
// holds half a group size of data symbols and one parity symbol, and every data symbol counts in
// the parity of two other positions.
class BCode final : public ErasureCode {
 public:
  static bool exists(uint32_t group_size);
  BCode(uint32_t group_size, uint32_t page_size);

  uint32_t columns() const override { return group_size() + 2; }
  uint32_t frame() const override { return links_.size() * symbol_; }
  size_t extent(uint32_t /*position*/, size_t length) const override {
    return divide_up(length, frame()) * (frame() + symbol_);
  }
  void update(uint32_t position, uint32_t column, size_t offset, ByteView delta,
              ByteSpan share) const override;
  Parts decode(const std::vector<Share>& shares, size_t length) const override;
  Bytes column_in(const Bytes& share) const override;

 private:
  struct Symbol {
    uint32_t column;
    uint32_t row;
  };
  bool counts_in(uint32_t position, Symbol symbol) const;
  std::vector<Symbol> terms_of(uint32_t position) const;

  uint32_t symbol_;
  // For each row of data, how far to the right its two parities lie.
  std::vector<std::array<uint32_t, 2>> links_;
};

}  // namespace lhrs

#pragma once

#include "common/coding/code.h"

namespace lhrs {

// A systematic code that decodes in two steps: it takes the columns that are there out of the
// parity shares, which leaves syndromes, and then tells the missing columns apart in those.
class SyndromeCode : public ErasureCode {
 public:
  using ErasureCode::ErasureCode;

  void update(uint32_t position, uint32_t column, size_t offset, ByteView delta,
              ByteSpan share) const final;
  Parts decode(const std::vector<Share>& shares, size_t length) const final;

 protected:
  // Parity 0 is the plain xor, and never comes here.
  virtual void add(uint32_t parity, uint32_t column, size_t offset, ByteView delta,
                   ByteSpan share) const = 0;
  // Both lists ascend, and the syndromes count their positions from the first parity. They are
  // whole frames of `length` bytes of data, and may be overwritten.
  virtual Parts untangle(const std::vector<uint32_t>& missing, const std::vector<Share>& syndromes,
                         size_t length) const = 0;
};

}  // namespace lhrs

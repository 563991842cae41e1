#pragma once

#include <memory>
#include <string_view>
#include <vector>

#include "common/base/bytes.h"
#include "common/base/result.h"

namespace lhrs {

// What the member at `position` stores of one record group, or one range of it. Positions below
// the group size are data columns. A share counts as followed by zeros without end.
struct Share {
  uint32_t position = 0;
  Bytes bytes;
};

// A systematic code that is linear over xor. A parity share does not depend on how many there are.
class ErasureCode {
 public:
  virtual ~ErasureCode() = default;

  // Adds to `share` what a change of `column` by `delta` does to it.
  virtual void update(uint32_t position, uint32_t column, ByteView delta, ByteSpan share) const = 0;
  // The first `length` bytes of the share at `target`, from exactly one group size of shares.
  // Given the data columns, this is encoding.
  virtual Bytes solve(uint32_t target, const std::vector<Share>& shares, size_t length) const = 0;
};

Result<std::unique_ptr<ErasureCode>> make_code(std::string_view name, uint32_t group_size);

}  // namespace lhrs

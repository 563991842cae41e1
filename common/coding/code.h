#pragma once

#include <memory>

#include "common/base/bytes.h"
#include "common/base/result.h"

namespace lhrs {

// What the member at `position` stores of one record group, from the start of some frame on. A
// share counts as followed by zeros without end.
struct Share {
  uint32_t position = 0;
  Bytes bytes;
};

// A code that is linear over xor. Any group size of shares gives all columns of data, and a share
// does not depend on how many there are.
class ErasureCode {
 public:
  explicit ErasureCode(uint32_t group_size) : group_size_(group_size) {}
  virtual ~ErasureCode() = default;

  uint32_t group_size() const { return group_size_; }
  // The first positions each hold one. If there are a group size of them, they hold nothing else.
  virtual uint32_t columns() const { return group_size_; }
  // So many bytes of each column are coded together. A power of two, and no more than a page.
  virtual uint32_t frame() const { return 1; }
  // How much of a share the first `length` bytes of the columns take.
  virtual size_t extent(uint32_t position, size_t length) const {
    return position < group_size_ ? length : round_up(length, frame());
  }

  // Adds to `share` what a change of `column` by `delta` at `offset` does to it.
  virtual void update(uint32_t position, uint32_t column, size_t offset, ByteView delta,
                      ByteSpan share) const = 0;
  // From columns of up to `length` bytes.
  virtual Bytes encode(uint32_t position, const Parts& columns, size_t length) const;
  // These take exactly one group size of shares, and cover the first `length` bytes of the columns.
  virtual Parts decode(const std::vector<Share>& shares, size_t length) const = 0;
  virtual Bytes solve(uint32_t target, const std::vector<Share>& shares, size_t length) const;
  // The column in a share that has one.
  virtual Bytes column_in(const Bytes& share) const { return share; }

 private:
  uint32_t group_size_;
};

inline constexpr uint32_t kMostParity = 16;

struct ParityRange {
  uint32_t least = 1;
  uint32_t most = kMostParity;
};

// An error says why there is no such code.
Result<std::unique_ptr<ErasureCode>> make_code(std::string_view name, uint32_t group_size,
                                               uint32_t page_size);
Result<ParityRange> parity_range(std::string_view code);

// The bytes themselves if they are so long, and otherwise a copy with zeros after it.
Bytes padded(const Bytes& bytes, size_t size);

}  // namespace lhrs

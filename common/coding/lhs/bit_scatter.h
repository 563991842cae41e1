#pragma once

#include "common/base/bytes.h"

namespace lhrs {

// Deals the bits of a record out to segments, as cards to players: bit t goes to segment t modulo
// their number. In a byte, the lowest bit comes first.
class BitScatter {
 public:
  enum class Kernel : uint8_t { kPortable, kBmi2 };
  static Kernel best_kernel();

  explicit BitScatter(uint32_t segments, Kernel kernel = best_kernel());

  Parts scatter(const Bytes& record) const;
  // Segments count as followed by zeros.
  Bytes gather(const Parts& segments, size_t length) const;

 private:
  // The bits of one word of a frame that go to one segment, and where they start in its word.
  struct Deal {
    uint64_t mask = 0;
    uint32_t shift = 0;
  };

  // So many bytes of a record make one word of each segment.
  uint32_t frame() const { return 8 * segments_; }

  uint32_t segments_;
  Kernel kernel_;
  std::vector<Deal> deals_;  // segment by segment
};

}  // namespace lhrs

#include "common/coding/convolutional.h"

#include <algorithm>

#include "common/coding/xor_loops.h"

namespace lhrs {
namespace {

constexpr uint32_t kWidestSymbol = 16;

// A missing column, and the syndrome that it is read from.
struct Strand {
  uint8_t* syndrome;
  size_t stride;  // of its frames
  size_t slope;
  size_t place;  // of the column, in bytes of symbols
  size_t lag;    // behind the first strand
};

// Each symbol that is read off one syndrome is taken out of the others, which lays bare the next.
// All frames take a step together, since within one each step waits for the last.
template <class Size>
void zigzag(const std::vector<Strand>& strands, size_t first, size_t end, size_t frame,
            Size symbol) {
  for (size_t step = 0; step < frame + strands.back().lag; step += symbol) {
    for (const Strand& from : strands) {
      if (step < from.lag || step - from.lag >= frame) continue;
      for (const Strand& to : strands) {
        if (&to == &from) continue;
        const uint8_t* in = from.syndrome + step - from.lag + from.slope * from.place;
        uint8_t* out = to.syndrome + step - from.lag + to.slope * from.place;
        for (size_t i = first; i < end; ++i)
          xor_run(in + i * from.stride, out + i * to.stride, symbol);
      }
    }
  }
}

}  // namespace

// No overhang is longer than a page of 4 KiB.
Convolutional::Convolutional(uint32_t group_size, uint32_t page_size)
    : SyndromeCode(group_size),
      page_size_(page_size),
      symbol_(std::clamp(page_size / (kMostParity * group_size), 1U, kWidestSymbol)) {}

size_t Convolutional::extent(uint32_t position, size_t length) const {
  if (position < group_size()) return length;
  return length + divide_up(length, page_size_) * overhang(position - group_size());
}

void Convolutional::add(uint32_t parity, uint32_t column, size_t offset, ByteView delta,
                        ByteSpan share) const {
  vectorized([&] {
    for (size_t done = 0; done < delta.size();) {
      const size_t at = offset + done;
      const size_t size = std::min(delta.size() - done, page_size_ - at % page_size_);
      xor_run(&delta[done],
              &share[at + at / page_size_ * overhang(parity) + size_t{parity} * column * symbol_],
              size);
      done += size;
    }
  });
}

Parts Convolutional::untangle(const std::vector<uint32_t>& missing,
                              const std::vector<Share>& syndromes, size_t length) const {
  constexpr size_t kFramesAtOnce = 4;
  // The steepest slope shows the first column soonest.
  std::vector<Strand> strands;
  for (const uint32_t column : missing) {
    const auto& [slope, bytes] = syndromes[syndromes.size() - 1 - strands.size()];
    const size_t place = size_t{column} * symbol_;
    const size_t lag =
        strands.empty() ? 0 : strands.back().lag + slope * (place - strands.back().place);
    strands.push_back({bytes.data(), page_size_ + overhang(slope), slope, place, lag});
  }
  const size_t frames = length / page_size_;
  for (size_t first = 0; first < frames && strands.size() > 1; first += kFramesAtOnce) {
    const size_t end = std::min(frames, first + kFramesAtOnce);
    if (symbol_ == kWidestSymbol) {
      zigzag(strands, first, end, page_size_, std::integral_constant<size_t, kWidestSymbol>());
    } else {
      zigzag(strands, first, end, page_size_, symbol_);
    }
  }

  Parts columns;
  for (const Strand& strand : strands) {
    const Bytes& column = columns.emplace_back(Bytes::uninitialized(length));
    for (size_t i = 0; i < frames; ++i) {
      std::memcpy(column.data() + i * page_size_,
                  strand.syndrome + i * strand.stride + strand.slope * strand.place, page_size_);
    }
  }
  return columns;
}

}  // namespace lhrs

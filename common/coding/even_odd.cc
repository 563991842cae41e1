#include "common/coding/even_odd.h"

#include <algorithm>

#include "common/coding/xor_loops.h"

namespace lhrs {

EvenOdd::EvenOdd(uint32_t group_size, uint32_t page_size) : SyndromeCode(group_size) {
  // 3, 5, 17 and 257: only with these do frames fill a page.
  while (prime_ < group_size) prime_ = (prime_ - 1) * (prime_ - 1) + 1;
  // A frame is as long as the smallest size class, so that it inflates no small record.
  symbol_ = std::max(page_size / 16 / (prime_ - 1), 1U);
}

void EvenOdd::add_turned(uint32_t rows, ByteView from, ByteSpan to) const {
  const size_t size = frame();
  const size_t symbol = symbol_;
  const size_t shift = rows * symbol;
  vectorized([=] {
    if (shift == 0) {
      xor_run(from.data(), to.data(), from.size());
      return;
    }
    for (size_t at = 0; at < from.size(); at += size) {
      const uint8_t* in = &from[at];
      uint8_t* out = &to[at];
      const uint8_t* adjuster = in + size - shift;
      xor_run(in, out + shift, size - shift);
      xor_run(adjuster + symbol, out, shift - symbol);
      for (size_t row = 0; row < size; row += symbol) xor_run(adjuster, out + row, symbol);
    }
  });
}

void EvenOdd::add(uint32_t parity, uint32_t column, size_t offset, ByteView delta,
                  ByteSpan share) const {
  require(parity == 1);
  const size_t begin = round_down(offset, frame());
  const size_t size = round_up(offset + delta.size(), frame()) - begin;
  Bytes whole;
  if (size != delta.size()) {
    whole = Bytes::zeros(size);
    copy_overlap(delta, offset, whole.span(), begin);
  }
  add_turned(column, whole.empty() ? delta : whole.span(), share.subspan(begin));
}

// With x for a move by one row, the syndromes of columns i and j are a + b and x^i a + x^j b.
Parts EvenOdd::untangle(const std::vector<uint32_t>& missing, const std::vector<Share>& syndromes,
                        size_t length) const {
  const Bytes mixed = Bytes::zeros(length);
  add_turned((prime_ - missing.front()) % prime_, syndromes.back().bytes.span(), mixed.span());
  if (missing.size() == 1) return {mixed};

  const Bytes& first = syndromes.front().bytes;
  const Bytes second = Bytes::zeros(length);
  const size_t size = frame();
  const size_t symbol = symbol_;
  // `mixed` becomes b + x^step b, apart from a symbol that is added to all its rows.
  const size_t step = (missing.back() - missing.front()) * symbol;
  std::vector<uint8_t> sums(2 * symbol);
  vectorized([&, size, symbol, step] {
    xor_run(first.data(), mixed.data(), length);
    uint8_t* added = sums.data();
    uint8_t* running = added + symbol;
    for (size_t at = 0; at < length; at += size) {
      const uint8_t* in = mixed.data() + at;
      std::ranges::fill(sums, uint8_t{0});
      for (size_t row = 0; row < size; row += symbol) xor_run(in + row, added, symbol);
      // From the row of zeros that is not stored, the steps pass through all others.
      for (size_t row = step - symbol; row != size;) {
        xor_run(in + row, running, symbol);
        xor_run(added, running, symbol);
        xor_run(running, second.data() + at + row, symbol);
        row += step;
        if (row > size) row -= size + symbol;
      }
    }
    xor_run(second.data(), first.data(), length);
  });
  return {first, second};
}

}  // namespace lhrs

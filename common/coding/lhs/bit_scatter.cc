#include "common/coding/lhs/bit_scatter.h"

#include <bit>
#include <cstring>

#include "common/coding/code.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace lhrs {
namespace {

static_assert(std::endian::native == std::endian::little, "words are taken as they lie");

constexpr uint32_t kWordBits = 64;

struct PortableBits {
  static uint64_t extract(uint64_t word, uint64_t mask) {
    uint64_t bits = 0;
    for (int next = 0; mask != 0; mask &= mask - 1)
      bits |= (word >> std::countr_zero(mask) & 1) << next++;
    return bits;
  }
  static uint64_t deposit(uint64_t bits, uint64_t mask) {
    uint64_t word = 0;
    for (; mask != 0; mask &= mask - 1, bits >>= 1) word |= (bits & 1) << std::countr_zero(mask);
    return word;
  }
};

#ifdef __x86_64__
struct Bmi2Bits {
  [[gnu::target("bmi2")]] static uint64_t extract(uint64_t word, uint64_t mask) {
    return _pext_u64(word, mask);
  }
  [[gnu::target("bmi2")]] static uint64_t deposit(uint64_t bits, uint64_t mask) {
    return _pdep_u64(bits, mask);
  }
};

template <class Loop>
[[gnu::target("bmi2"), gnu::flatten]] void with_bmi2(const Loop& loop) {
  loop(Bmi2Bits());
}
#endif

template <class Loop>
void run_kernel([[maybe_unused]] BitScatter::Kernel kernel, const Loop& loop) {
#ifdef __x86_64__
  if (kernel == BitScatter::Kernel::kBmi2) {
    with_bmi2(loop);
    return;
  }
#endif
  loop(PortableBits());
}

uint64_t word_at(const uint8_t* bytes, size_t index) {
  uint64_t word = 0;
  std::memcpy(&word, bytes + index * sizeof word, sizeof word);
  return word;
}

void add_word(uint8_t* bytes, size_t index, uint64_t word) {
  word |= word_at(bytes, index);
  std::memcpy(bytes + index * sizeof word, &word, sizeof word);
}

}  // namespace

BitScatter::Kernel BitScatter::best_kernel() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("bmi2")) return Kernel::kBmi2;
#endif
  return Kernel::kPortable;
}

BitScatter::BitScatter(uint32_t segments, Kernel kernel)
    : segments_(segments), kernel_(kernel), deals_(size_t{segments} * segments) {
  for (uint32_t segment = 0; segment < segments; ++segment) {
    for (uint32_t place = 0; place < kWordBits; ++place) {
      const uint32_t bit = place * segments + segment;
      Deal& deal = deals_[segment * segments + bit / kWordBits];
      if (deal.mask == 0) deal.shift = place;
      deal.mask |= uint64_t{1} << bit % kWordBits;
    }
  }
}

Parts BitScatter::scatter(const Bytes& record) const {
  const size_t frames = divide_up(record.size(), frame());
  const Bytes whole = padded(record, frames * frame());
  Parts segments;
  for (size_t next = 0; next < deals_.size();) {
    const Bytes segment = Bytes::zeros(frames * sizeof(uint64_t));
    for (size_t word = 0; word < segments_; ++word) {
      run_kernel(kernel_, [=, deal = deals_[next++], width = segments_, in = whole.data(),
                           out = segment.data()](auto bits) {
        for (size_t i = 0; i < frames; ++i)
          add_word(out, i, bits.extract(word_at(in, i * width + word), deal.mask) << deal.shift);
      });
    }
    segments.push_back(segment.slice(0, divide_up(record.size(), segments_)));
  }
  return segments;
}

Bytes BitScatter::gather(const Parts& segments, size_t length) const {
  const size_t frames = divide_up(length, frame());
  const Bytes whole = Bytes::zeros(frames * frame());
  size_t next = 0;
  for (const Bytes& given : segments) {
    const Bytes segment = padded(given, frames * sizeof(uint64_t));
    for (size_t word = 0; word < segments_; ++word) {
      run_kernel(kernel_, [=, deal = deals_.at(next++), width = segments_, in = segment.data(),
                           out = whole.data()](auto bits) {
        for (size_t i = 0; i < frames; ++i)
          add_word(out, i * width + word, bits.deposit(word_at(in, i) >> deal.shift, deal.mask));
      });
    }
  }
  return whole.slice(0, length);
}

}  // namespace lhrs

#pragma once

#include <cstdint>
#include <cstring>

// What the codes that only xor build their loops from.
namespace lhrs {

// The two must not overlap.
inline void xor_run(const uint8_t* from, uint8_t* to, size_t size) {
  const auto in_steps_of = [&]<size_t kWidth>() {
    using Vector [[gnu::vector_size(kWidth)]] = uint8_t;
    for (; size >= kWidth; size -= kWidth, from += kWidth, to += kWidth) {
      Vector left;
      Vector right;
      std::memcpy(&left, from, kWidth);
      std::memcpy(&right, to, kWidth);
      right ^= left;
      std::memcpy(to, &right, kWidth);
    }
  };
  in_steps_of.template operator()<64>();
  in_steps_of.template operator()<16>();
  for (size_t at = 0; at < size; ++at) to[at] ^= from[at];
}

#ifdef __x86_64__
template <class Loop>
[[gnu::target("avx2"), gnu::flatten]] void with_avx2(const Loop& loop) {
  loop();
}
#endif

// Runs the loop as compiled for the widest vectors that are worth a second copy of it.
template <class Loop>
void vectorized(const Loop& loop) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2")) {
    with_avx2(loop);
    return;
  }
#endif
  loop();
}

}  // namespace lhrs

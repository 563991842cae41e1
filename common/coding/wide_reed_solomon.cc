#include "common/coding/wide_reed_solomon.h"

#include <algorithm>
#include <array>
#include <bit>

extern "C" {
#include <gf_complete.h>
}

namespace lhrs {
namespace {

static_assert(std::endian::native == std::endian::little, "GF-Complete takes symbols as they lie");

constexpr uint32_t kWideMatrixSize = 32;
// GF-Complete ends the process if two regions lie differently towards this, and overruns a short
// one that does not start at it.
constexpr size_t kRegionAlignment = 16;

gf_t& wide_field() {
  // Its default polynomial is the paper's.
  static gf_t field = [] {
    gf_t made{};
    require(gf_init_easy(&made, 16) == 1);
    return made;
  }();
  return field;
}

size_t misalignment(const uint8_t* address) {
  return reinterpret_cast<uintptr_t>(address) % kRegionAlignment;
}

Bytes aligned_zeros(size_t size) {
  const Bytes room = Bytes::zeros(size + kRegionAlignment);
  return room.slice(kRegionAlignment - misalignment(room.data()), size);
}

void multiply_add_wide(uint16_t factor, ByteView from, size_t offset, ByteSpan to) {
  const size_t begin = round_down(offset, 2);
  const ByteSpan out = to.subspan(begin, round_up(offset + from.size(), 2) - begin);
  Bytes source;
  if (from.size() != out.size() || misalignment(from.data()) != 0) {
    source = aligned_zeros(out.size());
    copy_overlap(from, offset, source.span(), begin);
  }
  const Bytes product = misalignment(out.data()) == 0 ? Bytes() : aligned_zeros(out.size());
  gf_t& field = wide_field();
  field.multiply_region.w32(
      &field, source.empty() ? const_cast<uint8_t*>(from.data()) : source.data(),
      product.empty() ? out.data() : product.data(), factor, static_cast<int>(out.size()), 1);
  xor_into(product.span(), out);
}

}  // namespace

uint16_t WideReedSolomon::multiply(uint16_t a, uint16_t b) {
  return wide_field().multiply.w32(&wide_field(), a, b);
}

uint16_t WideReedSolomon::divide(uint16_t a, uint16_t b) {
  return wide_field().divide.w32(&wide_field(), a, b);
}

uint16_t WideReedSolomon::parity_coefficient(uint32_t column, uint32_t parity) {
  require(column < kWideMatrixSize && parity < kWideMatrixSize);
  const uint32_t point = kWideMatrixSize + parity;
  return divide(multiply(column ^ kWideMatrixSize, point),
                multiply(column ^ point, kWideMatrixSize));
}

void WideReedSolomon::add(uint32_t parity, uint32_t column, size_t offset, ByteView delta,
                          ByteSpan share) const {
  multiply_add_wide(parity_coefficient(column, parity), delta, offset, share);
}

Parts WideReedSolomon::untangle(const std::vector<uint32_t>& missing,
                                const std::vector<Share>& syndromes, size_t length) const {
  const size_t count = missing.size();
  // Each row has the matrix, and beside it what becomes the inverse.
  std::vector<std::vector<uint16_t>> rows(count, std::vector<uint16_t>(2 * count));
  for (size_t row = 0; row < count; ++row) {
    for (size_t i = 0; i < count; ++i)
      rows[row][i] = parity_coefficient(missing[i], syndromes[row].position);
    rows[row][count + row] = 1;
  }
  // Every square part of the matrix is regular, so no pivot is zero.
  for (size_t pivot = 0; pivot < count; ++pivot) {
    const uint16_t scale = rows[pivot][pivot];
    for (uint16_t& entry : rows[pivot]) entry = divide(entry, scale);
    for (size_t row = 0; row < count; ++row) {
      const uint16_t factor = row == pivot ? 0 : rows[row][pivot];
      for (size_t i = 0; i < 2 * count; ++i) rows[row][i] ^= multiply(factor, rows[pivot][i]);
    }
  }

  Parts columns;
  for (const std::vector<uint16_t>& row : rows) {
    const Bytes& column = columns.emplace_back(Bytes::zeros(length));
    for (size_t i = 0; i < count && length > 0; ++i)
      multiply_add_wide(row[count + i], syndromes[i].bytes.span(), 0, column.span());
  }
  return columns;
}

}  // namespace lhrs

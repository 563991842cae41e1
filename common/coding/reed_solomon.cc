#include "common/coding/reed_solomon.h"

#include <isa-l/erasure_code.h>

#include <algorithm>
#include <array>

namespace lhrs {
namespace {

constexpr uint32_t kMatrixSize = 128;
constexpr size_t kTableSize = 32;

void multiply_add(uint8_t factor, ByteView from, ByteSpan to) {
  require(from.size() <= to.size());
  if (factor == 0 || from.empty()) return;
  std::array<uint8_t, kTableSize> table{};
  ec_init_tables(1, 1, &factor, table.data());
  uint8_t* out = to.data();
  // ISA-L only reads the source, though its signature does not say so.
  ec_encode_data_update(static_cast<int>(from.size()), 1, 1, 0, table.data(),
                        const_cast<uint8_t*>(from.data()), &out);
}

}  // namespace

uint8_t ReedSolomon::parity_coefficient(uint32_t column, uint32_t parity) {
  require(column < kMatrixSize && parity < kMatrixSize);
  if (parity == 0) return 1;
  const uint32_t point = kMatrixSize + parity;
  return gf_mul(point, gf_inv(column ^ point));
}

uint8_t ReedSolomon::coefficient(uint32_t position, uint32_t column) const {
  if (position < group_size()) return position == column ? 1 : 0;
  return parity_coefficient(column, position - group_size());
}

std::vector<uint8_t> ReedSolomon::decoding_matrix(const std::vector<uint32_t>& survivors) const {
  require(survivors.size() == group_size());
  std::vector<uint8_t> generator;
  for (uint32_t column = 0; column < group_size(); ++column) {
    for (const uint32_t position : survivors) generator.push_back(coefficient(position, column));
  }
  std::vector<uint8_t> inverse(generator.size());
  require(gf_invert_matrix(generator.data(), inverse.data(), static_cast<int>(group_size())) == 0);
  return inverse;
}

void ReedSolomon::update(uint32_t position, uint32_t column, size_t offset, ByteView delta,
                         ByteSpan share) const {
  require(offset <= share.size());
  multiply_add(coefficient(position, column), delta, share.subspan(offset));
}

Bytes ReedSolomon::encode(uint32_t position, const Parts& columns, size_t length) const {
  if (position < group_size()) return padded(columns[position], length);
  std::vector<Share> shares;
  shares.reserve(columns.size());
  for (uint32_t column = 0; column < columns.size(); ++column)
    shares.push_back({column, columns[column]});
  return solve(position, shares, length);
}

Parts ReedSolomon::decode(const std::vector<Share>& shares, size_t length) const {
  Parts columns;
  for (uint32_t column = 0; column < group_size(); ++column) {
    const auto share = std::ranges::find(shares, column, &Share::position);
    columns.push_back(share == shares.end() ? solve(column, shares, length)
                                            : share->bytes.slice(0, length));
  }
  return columns;
}

Bytes ReedSolomon::solve(uint32_t target, const std::vector<Share>& shares, size_t length) const {
  std::vector<uint32_t> survivors;
  survivors.reserve(shares.size());
  for (const Share& share : shares) survivors.push_back(share.position);
  const std::vector<uint8_t> inverse = decoding_matrix(survivors);
  std::vector<uint8_t> factors(shares.size());
  std::vector<uint8_t*> sources;
  size_t common = length;
  for (size_t row = 0; row < shares.size(); ++row) {
    for (uint32_t column = 0; column < group_size(); ++column) {
      factors[row] ^= gf_mul(inverse[row * group_size() + column], coefficient(target, column));
    }
    sources.push_back(shares[row].bytes.data());
    common = std::min(common, shares[row].bytes.size());
  }
  // One pass as far as all shares reach.
  Bytes out = Bytes::uninitialized(length);
  if (common > 0) {
    const int count = static_cast<int>(shares.size());
    std::vector<uint8_t> tables(kTableSize * count);
    uint8_t* first = out.data();
    ec_init_tables(count, 1, factors.data(), tables.data());
    ec_encode_data(static_cast<int>(common), count, 1, tables.data(), sources.data(), &first);
  }
  const ByteSpan rest = out.span().subspan(common);
  std::ranges::fill(rest, uint8_t{0});
  for (size_t row = 0; row < shares.size(); ++row) {
    multiply_add(factors[row], shares[row].bytes.slice(common, rest.size()).span(), rest);
  }
  return out;
}

}  // namespace lhrs

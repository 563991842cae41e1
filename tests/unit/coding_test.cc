#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include <algorithm>
#include <bit>
#include <random>

#include "common/coding/checksum.h"
#include "common/coding/reed_solomon.h"
#include "tests/unit/vectors.h"

namespace lhrs {
namespace {

// From the paper's table, so that no expectation comes from the library under test.
uint8_t power_of_two(uint32_t exponent) {
  static const std::vector<Row> logarithms = vectors("gf8_log");
  const auto has_it = [&](const Row& row) { return number(row[1]) == exponent % 255; };
  return number(std::ranges::find_if(logarithms, has_it)->at(0), 16);
}

// A place in the parity matrix, for groups of 32, that has this coefficient.
struct Coordinates {
  uint32_t position;
  uint32_t column;
};
Coordinates place_of(uint8_t coefficient) {
  for (uint32_t index = 0;; ++index) {
    if (ReedSolomon::parity_coefficient(index % 32, index / 32) == coefficient)
      return {32 + index / 32, index % 32};
  }
}

Bytes times(uint8_t factor, const std::string& bytes) {
  const auto [position, column] = place_of(factor);
  const Bytes product = Bytes::zeros(bytes.size());
  ReedSolomon(32).update(position, column, 0, view_of(bytes), product.span());
  return product;
}

std::vector<Share> shares_of(const std::vector<uint32_t>& positions, const Row& row, size_t first) {
  std::vector<Share> shares;
  shares.reserve(positions.size());
  for (const uint32_t position : positions)
    shares.push_back({position, Bytes::copy_of(from_hex(row.at(first++)))});
  return shares;
}

TEST(ReedSolomon, MultipliesByThePapersLogarithms) {
  std::string powers;
  for (uint32_t exponent = 0; exponent < 255; ++exponent)
    powers += static_cast<char>(power_of_two(exponent));
  for (const Row& row : vectors("parity_matrix_gf8_log")) {
    const uint32_t exponent = number(row.back());
    EXPECT_EQ(times(power_of_two(exponent), powers).text(),
              powers.substr(exponent) + powers.substr(0, exponent));
  }
}

TEST(ReedSolomon, MultipliesAndDividesAsInThePaper) {
  for (const Row& row : vectors("gf_arithmetic")) {
    EXPECT_EQ(times(number(row[2], 16), from_hex(row[1])).text(), from_hex(row[3]));
    // If all other columns are empty, decoding divides the parity by the coefficient.
    const auto [position, column] = place_of(number(row[2], 16));
    std::vector<Share> shares{{position, Bytes::copy_of(from_hex(row[1]))}};
    for (uint32_t other = 0; other < 32; ++other) {
      if (other != column) shares.push_back({other, Bytes()});
    }
    EXPECT_EQ(ReedSolomon(32).solve(column, shares, 1).text(), from_hex(row[4]));
  }
}

TEST(ReedSolomon, HasThePapersParityMatrix) {
  const auto matrix = vectors("parity_matrix_gf8");
  const auto logarithms = vectors("parity_matrix_gf8_log");
  for (uint32_t column = 0; column < matrix.size(); ++column) {
    for (uint32_t parity = 0; parity < matrix[column].size(); ++parity) {
      EXPECT_EQ(ReedSolomon::parity_coefficient(column, parity),
                number(matrix[column][parity], 16));
      EXPECT_EQ(ReedSolomon::parity_coefficient(column, parity),
                power_of_two(number(logarithms[column][parity])));
    }
  }
}

TEST(ReedSolomon, EncodesThePapersExample) {
  for (const Row& row : vectors("encode_example")) {
    for (uint32_t position = 4; position < 7; ++position) {
      EXPECT_EQ(ReedSolomon(4).solve(position, shares_of({0, 1, 2, 3}, row, 1), 1).text(),
                from_hex(row[1 + position]));
    }
  }
}

TEST(ReedSolomon, UpdatesAsInThePapersExample) {
  for (uint32_t position = 0; position < 7; ++position) {
    const Bytes share = Bytes::zeros(7);
    for (const Row& row : vectors("update_example")) {
      ReedSolomon(4).update(position, number(row[1]), 0, view_of(from_hex(row[2])), share.span());
      EXPECT_EQ(share.text(), from_hex(row[3 + position])) << "step " << row[0];
    }
  }
}

TEST(ReedSolomon, DecodesThePapersExampleFromAnyFourBuckets) {
  const Row data = vectors("update_example").back();
  for (const Row& row : vectors("decode_example")) {
    std::vector<uint32_t> survivors;
    for (const std::string& position : split(row[0], ',')) survivors.push_back(number(position));
    EXPECT_EQ(text_of(ReedSolomon(4).decoding_matrix(survivors)), from_hex(row[2]));
    for (uint32_t column = 0; column < 4; ++column) {
      EXPECT_EQ(ReedSolomon(4).solve(column, shares_of(survivors, row, 3), 7).text(),
                from_hex(data[3 + column]));
    }
  }
}

TEST(ReedSolomon, RecoversEveryErasurePatternUpToEightPlusThree) {
  constexpr size_t kLongest = 300;
  std::mt19937 chance(1);
  for (uint32_t group_size = 1; group_size <= 8; ++group_size) {
    const ReedSolomon code(group_size);
    std::vector<Share> group;
    for (uint32_t position = 0; position < group_size + 3; ++position) {
      group.push_back(
          {position, Bytes::zeros(position < group_size ? chance() % kLongest : kLongest)});
      if (position < group_size) std::ranges::generate(group.back().bytes.span(), std::ref(chance));
      for (uint32_t column = 0; position >= group_size && column < group_size; ++column) {
        code.update(position, column, 0, group[column].bytes.span(), group.back().bytes.span());
      }
    }
    for (uint32_t alive = 0; alive < 1U << group.size(); ++alive) {
      if (std::cmp_not_equal(std::popcount(alive), group_size)) continue;
      std::vector<Share> survivors;
      std::ranges::copy_if(group, std::back_inserter(survivors),
                           [&](const Share& share) { return (alive >> share.position & 1) != 0; });
      for (const auto& [position, bytes] : group) {
        ASSERT_EQ(code.solve(position, survivors, bytes.size()).text(), bytes.text())
            << group_size << " " << alive;
      }
    }
  }
}

TEST(Checksum, IsCrc32c) { EXPECT_EQ(crc32c(view_of("123456789")), 0xe3069283); }

// Records on disk are found and verified by these.
TEST(Checksum, HashesAreXxh3) { EXPECT_EQ(hash_bytes(""), 0x2d06800538d394c2); }

RC_GTEST_PROP(Checksum, OfARecordIsTheXorOfItsParts,
              (const std::vector<uint8_t>& bytes, uint8_t pages)) {
  const ByteView all(bytes);
  const size_t cut = std::min<size_t>(round_down(bytes.size(), 8), size_t{pages} * 8);
  RC_ASSERT(record_checksum(all, 0, 8) ==
            (record_checksum(all.first(cut), 0, 8) ^ record_checksum(all.subspan(cut), cut, 8)));
}

}  // namespace
}  // namespace lhrs

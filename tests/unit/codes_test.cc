#include <gmock/gmock.h>
#include <rapidcheck/gtest.h>

#include <bit>
#include <random>

#include "common/addressing/lhs/segment_scheme.h"
#include "common/addressing/settings.h"
#include "common/coding/b_code.h"
#include "common/coding/convolutional.h"
#include "common/coding/even_odd.h"
#include "common/coding/wide_reed_solomon.h"
#include "tests/unit/vectors.h"

namespace lhrs {
namespace {

constexpr uint32_t kPage = 4096;

// A symbol of all ones for each 1, and of zeros for each 0.
Bytes symbols_of(std::string_view bits, size_t symbol) {
  std::string bytes;
  for (const char bit : bits) bytes.append(symbol, bit == '1' ? '\xff' : '\0');
  return Bytes::copy_of(bytes);
}

// The first `count` columns of the word's input bits.
Parts columns_of(const std::string& bits, size_t count, size_t symbol) {
  Parts columns;
  for (size_t at = 0; at < bits.size(); at += bits.size() / count)
    columns.push_back(symbols_of(bits.substr(at, bits.size() / count), symbol));
  return columns;
}

// Each sum of the table, by encoding one input at a time, and each of its words.
void expect_table(const ErasureCode& code, const std::string& name, const Row& inputs,
                  size_t symbol) {
  const auto expect = [&](const std::string& input, uint32_t position, const std::string& bits) {
    const Parts columns = columns_of(input, code.columns(), symbol);
    EXPECT_EQ(code.encode(position, columns, columns.front().size()).text(),
              symbols_of(bits, symbol).text())
        << input << " at " << position;
  };
  for (const Row& row : vectors(name)) {
    for (size_t i = 0; row[0] == "column" && i < inputs.size(); ++i) {
      std::string input(inputs.size(), '0');
      input[i] = '1';
      std::string bits;
      for (const std::string& sum : std::span(row).subspan(2))
        bits += std::ranges::count(split(sum, '+'), inputs[i]) > 0 ? '1' : '0';
      expect(input, number(row[1]), bits);
    }
    for (size_t i = 2; row[0] == "word" && i < row.size(); ++i) expect(row[1], i - 2, row[i]);
  }
}

TEST(WideReedSolomon, HasThePapersFieldAndMatrix) {
  for (const Row& row : vectors("gf16_arithmetic")) {
    EXPECT_EQ(WideReedSolomon::multiply(number(row[1], 16), number(row[2], 16)),
              number(row[3], 16));
    EXPECT_EQ(WideReedSolomon::divide(number(row[1], 16), number(row[2], 16)), number(row[4], 16));
  }
  std::vector<uint16_t> powers{1};
  while (powers.size() < UINT16_MAX) powers.push_back(WideReedSolomon::multiply(powers.back(), 2));
  const auto matrix = vectors("parity_matrix_gf16");
  const auto logarithms = vectors("parity_matrix_gf16_log");
  for (uint32_t column = 0; column < matrix.size(); ++column) {
    for (uint32_t parity = 0; parity < matrix[column].size(); ++parity) {
      const uint16_t coefficient = WideReedSolomon::parity_coefficient(column, parity);
      EXPECT_EQ(coefficient, number(matrix[column][parity], 16));
      EXPECT_EQ(coefficient, powers.at(number(logarithms[column][parity], 16)));
    }
  }
}

TEST(WideReedSolomon, EncodesTheKnownSymbolsWithTheirLowByteFirst) {
  std::array<std::string, 7> records;
  // Often enough for the vector kernel.
  for (int round = 0; round < 20; ++round) {
    for (const Row& row : vectors("encode_example_gf16")) {
      for (size_t position = 0; position < records.size(); ++position)
        records.at(position) +=
            from_hex(row[1 + position].substr(2) + row[1 + position].substr(0, 2));
    }
  }
  Parts columns;
  for (const std::string& record : std::span(records).first(4))
    columns.push_back(Bytes::copy_of(record));
  for (uint32_t position = 4; position < records.size(); ++position)
    EXPECT_EQ(WideReedSolomon(4).encode(position, columns, columns[0].size()).text(),
              records.at(position));
}

TEST(Convolutional, IsThePapersFigureWithItsOverhang) {
  const Convolutional code(3, kPage);
  expect_table(code, "convolutional_3_3",
               split("a0 a1 a2 a3 a4 a5 b0 b1 b2 b3 b4 b5 c0 c1 c2 c3 c4 c5", ' '), code.symbol());
  EXPECT_EQ(Convolutional(4, kPage).extent(5, 256 * kKiB), 256 * kKiB + uint64_t{64} * 48);
}

TEST(BCode, IsThePapersTable) {
  const BCode code(4, kPage);
  expect_table(code, "bcode_6_4", split("a A b B c C d D e E f F", ' '), code.frame() / 2);
}

// The example of Blaum, Brady, Bruck and Menon, whose adjuster is 1.
TEST(EvenOdd, EncodesItsAuthorsExample) {
  const EvenOdd code(5, kPage);
  const size_t symbol = code.frame() / 4;
  const Parts columns = columns_of("10100111110010010001", 5, symbol);
  EXPECT_EQ(code.encode(5, columns, code.frame()).text(), symbols_of("1001", symbol).text());
  EXPECT_EQ(code.encode(6, columns, code.frame()).text(), symbols_of("0010", symbol).text());
}

// In a word of B2(5) all rows and diagonals are even, so it is data whose EVENODD parity is zero.
TEST(EvenOdd, FindsThePapersBlockArrayCodeFromThreeColumns) {
  const EvenOdd code(5, kPage);
  const size_t symbol = code.frame() / 4;
  // Its diagonals run the other way.
  const auto column_of = [](uint32_t theirs) { return (5 - theirs) % 5; };
  for (const Row& row : vectors("b2_5")) {
    if (row[0] != "word") continue;
    std::vector<Share> shares{{5, {}}, {6, {}}};
    for (uint32_t i = 0; i < 3; ++i)
      shares.push_back({column_of(i), symbols_of(row[2 + i], symbol)});
    for (uint32_t i = 3; i < 5; ++i)
      EXPECT_EQ(code.solve(column_of(i), shares, code.frame()).text(),
                symbols_of(row[2 + i], symbol).text());
  }
}

size_t rank_of_rows(const std::vector<uint32_t>& rows) {
  std::vector<uint32_t> basis;
  for (uint32_t row : rows) {
    for (const uint32_t known : basis) row = std::min(row, row ^ known);
    if (row != 0) basis.push_back(row);
  }
  return basis.size();
}

// However twelve reads are shared out among the columns, some choice of symbols gives all data.
TEST(BCode, IsStronglyMds) {
  const BCode code(4, kPage);
  const size_t symbol = code.frame() / 2;
  std::array<uint32_t, 18> sums{};
  for (uint32_t input = 0; input < 12; ++input) {
    std::string bits(12, '0');
    bits[input] = '1';
    for (uint32_t cell = 0; cell < sums.size(); ++cell) {
      const Bytes share = code.encode(cell / 3, columns_of(bits, 6, symbol), code.frame());
      sums.at(cell) |= (share.data()[cell % 3 * symbol] & 1U) << input;
    }
  }
  std::map<std::array<int, 6>, bool> solvable;
  for (uint32_t chosen = 0; chosen < 1U << sums.size(); ++chosen) {
    if (std::popcount(chosen) != 12) continue;
    std::array<int, 6> reads{};
    std::vector<uint32_t> rows;
    for (uint32_t cell = 0; cell < sums.size(); ++cell) {
      if ((chosen >> cell & 1) == 0) continue;
      ++reads.at(cell / 3);
      rows.push_back(sums.at(cell));
    }
    solvable[reads] |= rank_of_rows(rows) == 12;
  }
  EXPECT_THAT(solvable,
              testing::AllOf(testing::SizeIs(336), testing::Each(testing::Pair(testing::_, true))));
}

Bytes random_bytes(std::mt19937& chance, size_t size) {
  // At any alignment.
  const size_t skew = chance() % 16;
  Bytes bytes = Bytes::zeros(skew + size).slice(skew);
  std::ranges::generate(bytes.span(), std::ref(chance));
  return bytes;
}

// Calls it with each choice of so many shares.
void for_each_choice(const std::vector<Share>& shares, size_t count,
                     const std::function<void(const std::vector<Share>&)>& visit) {
  std::vector<char> alive(shares.size());
  std::fill_n(alive.begin(), count, 1);
  do {
    std::vector<Share> chosen;
    std::ranges::copy_if(shares, std::back_inserter(chosen),
                         [&](const Share& share) { return alive[share.position] != 0; });
    visit(chosen);
  } while (std::ranges::prev_permutation(alive).found);
}

// Builds a record group by Δ-updates of random ranges, and loses each set of `parity` shares.
void check_code(const std::string& name, uint32_t group_size, uint32_t parity, uint32_t page,
                std::mt19937& chance) {
  const auto made = make_code(name, group_size, page);
  if (!made) return;
  const ErasureCode& code = **made;
  const size_t length = 1 + chance() % (size_t{3} * page);
  Parts columns;
  std::vector<Share> shares(group_size + parity);
  while (columns.size() < code.columns()) columns.push_back(Bytes::zeros(1 + chance() % length));
  for (uint32_t position = 0; position < shares.size(); ++position)
    shares[position] = {position, Bytes::zeros(code.extent(position, length))};
  for (uint32_t change = 0; change < 3 * columns.size(); ++change) {
    const uint32_t column = change % columns.size();
    const size_t offset = chance() % columns[column].size();
    const Bytes delta = random_bytes(chance, 1 + chance() % (columns[column].size() - offset));
    xor_overlap(delta.span(), offset, columns[column].span(), 0);
    for (const Share& share : shares)
      code.update(share.position, column, offset, delta.span(), share.bytes.span());
  }
  for (const auto& [position, bytes] : shares)
    RC_ASSERT(code.encode(position, columns, length).text() == bytes.text());

  for_each_choice(shares, group_size, [&](std::vector<Share> survivors) {
    for (Share& share : survivors) share.bytes = trimmed(share.bytes);
    std::ranges::shuffle(survivors, chance);
    const Parts decoded = code.decode(survivors, length);
    for (size_t column = 0; column < columns.size(); ++column)
      RC_ASSERT(trimmed(decoded[column]).text() == trimmed(columns[column]).text());
    const Share& target = shares[chance() % shares.size()];
    RC_ASSERT(code.solve(target.position, survivors, length).text() == target.bytes.text());
  });
}

class EveryCode : public testing::TestWithParam<std::string> {};

TEST_P(EveryCode, DecodesEveryErasurePatternUpToItsLimit) {
  const uint32_t most = parity_range(GetParam())->most;
  // With the most parity for which all patterns can be tried.
  const std::vector<std::pair<uint32_t, uint32_t>> shapes{{1, 16}, {2, 16}, {4, 6},
                                                          {8, 4},  {16, 2}, {32, 2}};
  size_t turn = 0;
  EXPECT_TRUE(rc::check([&](uint32_t seed) {
    std::mt19937 chance(seed);
    const auto [group_size, parity] = shapes[turn % shapes.size()];
    check_code(GetParam(), group_size, std::min(parity, most),
               turn++ / shapes.size() % 4 == 0 ? kPage : 64, chance);
  }));
}

TEST_P(EveryCode, DecodesTheLargestGroupFromAllItsParity) {
  std::mt19937 chance(1);
  const uint32_t group_size = GetParam() == "bcode" ? 16 : kLargestGroup;
  const uint32_t parity = parity_range(GetParam())->most;
  const auto code = std::move(*make_code(GetParam(), group_size, kPage));
  ASSERT_LE(code->extent(group_size + parity - 1, kLargestRecord), 2 * kLargestRecord);
  Parts columns;
  while (columns.size() < code->columns()) columns.push_back(random_bytes(chance, kPage + 100));
  std::vector<Share> shares(group_size + parity);
  for (uint32_t position = 0; position < shares.size(); ++position)
    shares[position] = {position, code->encode(position, columns, kPage + 100)};
  std::ranges::shuffle(std::span(shares).first(group_size), chance);
  const Parts decoded = code->decode({shares.begin() + parity, shares.end()}, kPage + 100);
  for (size_t column = 0; column < columns.size(); ++column)
    EXPECT_EQ(decoded[column].text(), columns[column].text());
}

TEST_P(EveryCode, JoinsAnyRangeOfARecordFromAnySegments) {
  EXPECT_TRUE(rc::check([&](uint32_t seed) {
    std::mt19937 chance(seed);
    const SegmentScheme scheme(std::move(*make_code(GetParam(), 2 << chance() % 3, 64)));
    const Bytes record = random_bytes(chance, 1 + chance() % 2000);
    const uint32_t begin = round_down(chance() % record.size(), scheme.frame());
    const Bytes wanted = record.slice(begin, (1 + chance() % 40) * scheme.frame());
    std::vector<Share> shares;
    for (const Bytes& segment : scheme.segments(record, scheme.group_size() + 2)) {
      const auto position = static_cast<Position>(shares.size());
      const Bytes updated = Bytes::zeros(segment.size());
      const size_t cut = chance() % record.size();
      scheme.update(position, 0, 0, record.slice(0, cut).span(), updated.span());
      scheme.update(position, 0, cut, record.slice(cut).span(), updated.span());
      RC_ASSERT(updated.text() == segment.text());
      shares.push_back({raw(position), segment.slice(scheme.extent(position, begin),
                                                     scheme.extent(position, wanted.size()))});
    }
    for_each_choice(shares, scheme.group_size(), [&](const std::vector<Share>& survivors) {
      RC_ASSERT(scheme.decode(survivors, wanted.size()).text() == wanted.text());
    });
  }));
}

INSTANTIATE_TEST_SUITE_P(Codes, EveryCode,
                         testing::Values("rs8", "rs16", "evenodd", "convolutional", "bcode"),
                         [](const auto& code) { return code.param; });

RC_GTEST_PROP(BitScatter, DealsBitByBitWithEitherKernel, (const std::vector<uint8_t>& bytes)) {
  const uint32_t count = *rc::gen::inRange(1U, 35U);
  const Bytes record = Bytes::copy_of(bytes);
  for (const auto kernel : {BitScatter::Kernel::kPortable, BitScatter::best_kernel()}) {
    const BitScatter bits(count, kernel);
    const Parts segments = bits.scatter(record);
    for (size_t bit = 0; bit < 8 * bytes.size(); ++bit) {
      const size_t place = bit / count;
      RC_ASSERT((segments[bit % count].data()[place / 8] >> place % 8 & 1) ==
                (bytes[bit / 8] >> bit % 8 & 1));
    }
    RC_ASSERT(bits.gather(segments, record.size()).text() == record.text());
  }
}

pb::Settings choice(const std::string& scheme, const std::string& code, uint32_t parity = 0,
                    uint32_t group_size = 0) {
  pb::Settings settings;
  settings.set_scheme(scheme);
  settings.set_code(code);
  settings.set_parity(parity);
  settings.set_group_size(group_size);
  return settings;
}

TEST(Choices, ACodeOrSchemeBoundsTheParity) {
  for (const auto& [given, least, most] : {std::tuple(choice("", "evenodd"), 1, 2),
                                           {choice("lhg", ""), 1, 1},
                                           {choice("lhs", "bcode"), 2, 2},
                                           {choice("lhs", ""), 1, 3},
                                           {choice("", "convolutional", 9), 9, 9}}) {
    const pb::Settings settings = *with_changes(default_settings(), given);
    EXPECT_EQ(settings.parity(), least);
    EXPECT_EQ(settings.max_parity(), most);
  }
}

TEST(Choices, WhatCannotWorkIsRefusedWithTheReason) {
  const auto expect_refusal = [](const Result<pb::Settings>& result, const char* reason) {
    EXPECT_THAT(result ? "" : result.error().message, testing::HasSubstr(reason));
  };
  const pb::Settings usual = default_settings();
  expect_refusal(with_changes(usual, choice("", "evenodd", 3)), "2 parity buckets a group at most");
  expect_refusal(with_changes(usual, choice("lhg", "", 2)), "cannot have parity 2");
  expect_refusal(with_changes(usual, choice("", "bcode", 2)), "add --scheme lhs");
  expect_refusal(with_changes(usual, choice("lhs", "bcode", 1)), "always tolerates 2");
  expect_refusal(with_changes(usual, choice("lhs", "bcode", 2, 32)), "2, 4, 8 or 16");
  expect_refusal(with_changes(usual, choice("lhs", "", 1, 1)), "whole blocks");
  expect_refusal(retuned(usual, choice("lhs", "")), "--scheme lhrs, which cannot change");
  expect_refusal(retuned(usual, choice("", "bcode")), "--code rs8, which cannot change");
  expect_refusal(retuned(*with_changes(usual, choice("lhg", "")), choice("", "", 0, 2)),
                 "--group-size cannot change");
}

}  // namespace
}  // namespace lhrs

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "fs/data/extents.h"
#include "server/bucket/clones/parting.h"
#include "server/store/column/change_history.h"
#include "server/store/rank_set.h"

namespace lhrs {
namespace {

using Writes = std::vector<std::pair<uint8_t, uint8_t>>;
using Toggles = std::vector<std::pair<uint8_t, bool>>;

RC_GTEST_PROP(Extents, BecomeTheBlockChangesThatAPlainBufferWouldNeed, (const Writes& writes)) {
  constexpr uint32_t kBlock = 32;
  std::string expected(512, '\0');
  Extents extents;
  char mark = 0;
  for (const auto& [offset, length] : writes) {
    const std::string bytes(length % 80, mark = static_cast<char>(mark % 100 + 1));
    expected.replace(offset, bytes.size(), bytes);
    extents.add(offset, Bytes::copy_of(bytes));
  }
  const Bytes read = Bytes::zeros(expected.size());
  extents.copy_to(read.span(), 0);
  RC_ASSERT(std::string(read.text()) == expected);
  std::string written(expected.size(), '\0');
  for (const BlockChange& change : extents.changes(kBlock)) {
    RC_ASSERT(change.offset + change.bytes.size() <= kBlock);
    written.replace(change.block * kBlock + change.offset, change.bytes.size(),
                    change.bytes.text());
  }
  RC_ASSERT(written == expected);
}

RC_GTEST_PROP(RankSet, AgreesWithAPlainSet, (const Toggles& toggles, uint8_t filled)) {
  RankSet ranks;
  std::set<uint64_t> expected;
  Toggles all;
  for (uint8_t index = 0; index < filled; ++index) all.emplace_back(index, true);
  all.insert(all.end(), toggles.begin(), toggles.end());
  for (const auto& [index, taken] : all) {
    ranks.set(make_rank(5, index), taken);
    expected.erase(index);
    if (taken) expected.insert(index);
  }
  uint64_t lowest = 0;
  while (expected.contains(lowest)) ++lowest;
  RC_ASSERT(index_of(ranks.next_free(make_rank(5, 0))) == lowest);
  RC_ASSERT(std::cmp_equal(ranks.movable_ranks(SIZE_MAX, {}, [](Rank) { return true; }).size(),
                           std::distance(expected.lower_bound(expected.size()), expected.end())));
}

RC_GTEST_PROP(Parting, SortsIntoTheFewestStripesThatTheSplitLeavesWhole,
              (const std::vector<uint16_t>& hashes)) {
  const Parting parting(BucketId{0}, 4, 2, true);
  std::vector<Parting::Record> records;
  std::array<std::array<size_t, 4>, 2> counts{};
  for (const uint16_t hash : hashes) {
    records.push_back({hash % 4U, Rank{records.size()}});
    records.back().cell.mutable_key()->set_hash(hash);
    ++counts[hash >> 2 & 1][hash % 4];
  }
  const std::vector<Parting::Stripe> stripes = parting.sort(records);
  RC_ASSERT(stripes.size() == std::ranges::max(counts[0]) + std::ranges::max(counts[1]));
  std::set<Rank> placed;
  for (const Parting::Stripe& stripe : stripes) {
    std::set<uint32_t> columns;
    for (const auto& [column, rank, cell] : stripe) {
      RC_ASSERT(placed.insert(rank).second && columns.insert(column).second);
      RC_ASSERT(parting.leaves(cell) == parting.leaves(stripe.front().cell));
    }
  }
  RC_ASSERT(placed.size() == records.size());
}

TEST(ChangeHistory, AnswersOnlyForWhatItHasSeenWhole) {
  ChangeHistory history;
  history.restart(Epoch{5}, DeltaNumber{10});
  for (const uint64_t number : {11, 12}) {
    pb::Delta delta;
    delta.set_number(number);
    for (const uint64_t rank : {number, number + 100}) delta.add_changes()->set_rank(rank);
    EXPECT_TRUE(history.since(Epoch{5}, DeltaNumber{10}));
    history.add(delta, 3);
  }
  EXPECT_EQ(history.since(Epoch{6}, DeltaNumber{11}), (std::set{Rank{12}, Rank{112}}));
  EXPECT_FALSE(history.since(Epoch{6}, DeltaNumber{10})) << "half of Δ-record 11 is forgotten";
  EXPECT_FALSE(history.since(Epoch{4}, DeltaNumber{11})) << "that may have been another 11";
}

}  // namespace
}  // namespace lhrs

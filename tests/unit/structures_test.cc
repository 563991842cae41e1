#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "fs/data/extents.h"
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
  RC_ASSERT(std::cmp_equal(ranks.movable_ranks(SIZE_MAX, {}).size(),
                           std::distance(expected.lower_bound(expected.size()), expected.end())));
}

}  // namespace
}  // namespace lhrs

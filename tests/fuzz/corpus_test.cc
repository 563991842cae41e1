#include <gtest/gtest.h>

#include "tests/fuzz/targets.h"

namespace lhrs::fuzz {
namespace {

class FuzzCorpus : public testing::TestWithParam<const char*> {};

TEST_P(FuzzCorpus, IsReplayedWholeCutAndSpoilt) {
  const Target target = all_targets().at(GetParam());
  std::map<bool, size_t> taken;
  const Corpus corpus = target.corpus();
  for (const std::string& input : corpus) {
    ++taken[target.run(input)];
    for (size_t at = input.size() / 7; at < input.size(); at += input.size() / 7 + 1) {
      std::string spoilt = input;
      spoilt[at] = static_cast<char>(~spoilt[at]);
      taken[false] += (target.run(spoilt) ? 0 : 1) + (target.run(input.substr(0, at)) ? 0 : 1);
    }
  }
  EXPECT_GT(taken[true], corpus.size() / 4);
  EXPECT_GT(taken[false], 0);
}

INSTANTIATE_TEST_SUITE_P(Targets, FuzzCorpus,
                         testing::Values("frames", "requests", "disk", "stream", "text"));

}  // namespace
}  // namespace lhrs::fuzz

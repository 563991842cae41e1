#include <fmt/format.h>
#include <gtest/gtest.h>
#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"

namespace {

// Gives each test its own counts, and fails any test in which the product has found a bug of its
// own.
class PathWatch final : public testing::EmptyTestEventListener {
  void OnTestStart(const testing::TestInfo& /*test*/) override { lhrs::path_counts().clear(); }

  void OnTestEnd(const testing::TestInfo& /*test*/) override {
    for (const auto& [path, times] : lhrs::path_counts()) {
      if (std::getenv("LHRS_PATHS") != nullptr) fmt::print("{:>10}  {}\n", times, path);
      EXPECT_FALSE(path.starts_with("BUG")) << path;
    }
  }
};

}  // namespace

int main(int argc, char** argv) {
  testing::InitGoogleTest(&argc, argv);
  testing::UnitTest::GetInstance()->listeners().Append(new PathWatch);
  spdlog::set_level(std::getenv("LHRS_TRACE") != nullptr ? spdlog::level::debug
                                                         : spdlog::level::off);
  return RUN_ALL_TESTS();
}

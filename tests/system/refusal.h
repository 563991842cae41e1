#pragma once

#include <gmock/gmock.h>

#include "tests/system/local_volume.h"

namespace lhrs::system {

// One line, with the cause and after a semicolon the cure.
inline void expect_refusal(const std::string& command, int code, const std::string& cause) {
  const Ran ran = run(command);
  EXPECT_EQ(ran.code, code) << command;
  EXPECT_THAT(ran.output, testing::MatchesRegex("lhrs[a-z]+: [^\n]*" + cause + "[^\n]*; [^\n]+\n"))
      << command;
}

}  // namespace lhrs::system

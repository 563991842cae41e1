#include <gmock/gmock.h>

#include <boost/json.hpp>

#include "tests/system/local_volume.h"

namespace lhrs::system {
namespace {

class PlanCommand : public testing::Test, protected LocalVolume {
 protected:
  static double planned(const std::string& flags, const std::string& pointer) {
    return boost::json::parse(must("lhrsfs plan --json " + flags))
        .at_pointer(pointer)
        .to_number<double>();
  }
};

TEST_F(PlanCommand, ReproducesThePapersAndPlansForATarget) {
  EXPECT_NEAR(planned("--data-buckets 1000 --parity 2 --failure-rate 1 --repair-time 9.6m",
                      "/levels/0/mttf_years/unshared"),
              1.998667025e5, 1e-3);
  EXPECT_NEAR(planned("--data-buckets 996 --group-size 6 --parity 6 --common-cause 0.2",
                      "/survival/unshared"),
              0.5224700530, 1e-9);
  EXPECT_NEAR(planned("--group-size 12 --max-parity 2 --fastest-read 12ms --slowest-read 120ms",
                      "/read_ms/first_answers"),
              7.246642816, 1e-9);
  EXPECT_EQ(planned("--nodes 40", "/best_split/data"), 37);
  EXPECT_EQ(planned("--target-mttf 1e4", "/parity"), 2);
  EXPECT_THAT(must("lhrsfs plan"), testing::HasSubstr("Assumptions:"));
  EXPECT_THAT(must("lhrsfs plan --nodes 5 --target-mttf 1e4"),
              testing::HasSubstr("is missed; add nodes"));
  EXPECT_THAT(must("lhrsfs plan --help"), testing::HasSubstr("Example:\n  lhrsfs plan"));
}

TEST_F(PlanCommand, RefusesWhatMakesNoPlanAndStaysFiniteAtItsLimits) {
  for (const std::string flags :
       {"--failure-rate nan", "--failure-rate 0", "--target-mttf inf", "--target-mttf=-1",
        "--common-cause 1", "--nodes 4", "--nodes 99999999999", "--group-size 0", "--parity 17",
        "--parity-step 1", "--data 0", "--data 600000T", "--bucket-size 1", "--repair-time 0",
        "--fastest-read 1s", "--nodes 1000 --node-size 100000T", "--data 1T --data-buckets 4"}) {
    const Ran ran = run("lhrsfs plan " + flags);
    EXPECT_EQ(ran.code, 2) << flags;
    EXPECT_THAT(ran.output, testing::MatchesRegex("lhrsfs: [^\n]+; [^\n]+\n")) << flags;
  }
  EXPECT_EQ(planned("--parity 16 --failure-rate 1e-6 --repair-time 0.001ms", "/mttf_years/volume"),
            1e100);
}

}  // namespace
}  // namespace lhrs::system

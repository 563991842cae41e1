#include <fmt/format.h>
#include <gmock/gmock.h>

#include "tests/system/local_volume.h"
#include "tests/system/writer.h"

namespace lhrs::system {
namespace {

class Reshape : public testing::Test, protected LocalVolume {
 protected:
  static void settle() { must("lhrsfs wait $DIR --timeout 5m"); }
  static void expect_sound(int64_t tolerates, int64_t group_size) {
    EXPECT_EQ(figure("/tolerates"), tolerates);
    EXPECT_EQ(figure("/files/blocks/group_size"), group_size);
    EXPECT_EQ(figure("/files/names/group_size"), group_size);
    EXPECT_THAT(must("lhrsfs scrub $DIR --json"), testing::HasSubstr(R"("repaired":0,"lost":0)"));
  }
};

TEST_F(Reshape, AVolumeGrowsIsRetunedAndDrainedShrinksAndGoesBack) {
  up("--bucket-size 8M");
  must(
      "mkdir $ROOT/copy; head -c 160M /dev/urandom | split -d -b 4M - $ROOT/copy/; cp -r "
      "$ROOT/copy $A");
  Writer writer(root() / "a" / "file", 8 * kMiB);
  writer.await_syncs(100);
  up("--nodes 12");
  must("lhrsfs tune $A --parity 3; lhrsfs tune $A --group-size 8");
  const std::string busiest =
      must("lhrsfs status $A --json | jq -j '.nodes | max_by(.used_bytes).id'");
  must("lhrsfs drain $A " + busiest);
  eventually("the new group size", [] { return figure("/files/blocks/group_size") == 8; }, 5min);
  writer.await_syncs(100);
  EXPECT_EQ(writer.stop(), "");
  fmt::print("longest stall: {} ms\n", to_milliseconds(writer.longest_stall()));
  settle();
  expect_sound(3, 8);

  const int64_t buckets = figure("/files/blocks/data_buckets");
  must("rm $A/copy/[1-3]? $A/copy/0[2-9] $ROOT/copy/[1-3]? $ROOT/copy/0[2-9]");
  settle();
  EXPECT_LT(figure("/files/blocks/data_buckets"), buckets / 2);
  for (int node = 0; node < 3; ++node)
    kill_node(static_cast<int>(figure(fmt::format("/nodes/{}/id", node))));
  mount_afresh();
  must("diff -r $ROOT/copy $B/copy");
  EXPECT_EQ(writer.verify(root() / "b" / "file"), "");

  up();
  EXPECT_EQ(status().at("nodes").as_array().size(), 11);
  await_health("ok", 3);
  EXPECT_THAT(must("lhrsfs tune $A --group-size 4 --parity 1"),
              testing::HasSubstr("from 3 to 1 failure"));
  settle();
  expect_sound(1, 4);
  mount_afresh();
  must("diff -r $ROOT/copy $B/copy; lhrsfs fsck $DIR");
}

TEST_F(Reshape, RecordsAreStoredScannedAndSurviveTwoNodes) {
  up("--parity 2 --bucket-size 1M");
  EXPECT_EQ(must("lhrsfs record scan $A"), "");
  EXPECT_FALSE(status().at("files").as_object().contains("records"));
  must(R"sh(head -c 1M /dev/urandom >$ROOT/value
    for n in $(seq 12); do lhrsfs record put $A large$n <$ROOT/value; done
    lhrsfs record put $A $'odd\tkey' $'two\nlines'; lhrsfs record put $A gone x
    lhrsfs record delete $A gone)sh");
  kill_node(1);
  kill_node(2);
  must("lhrsfs record get $A large7 | cmp - $ROOT/value");
  EXPECT_EQ(must("lhrsfs record scan $A --prefix large --keys | wc -l"), "12\n");
  EXPECT_EQ(must("lhrsfs record scan $A --contains $'two\\nlines'"),
            "odd\\x09key\ttwo\\x0alines\n");
  EXPECT_EQ(run("lhrsfs record get $A gone").code, 1);
  EXPECT_THAT(run("head -c 2M /dev/zero | lhrsfs record put $A big").output,
              testing::HasSubstr("longer than"));
  EXPECT_GE(figure("/files/records/parity_buckets"), 2);
}

}  // namespace
}  // namespace lhrs::system

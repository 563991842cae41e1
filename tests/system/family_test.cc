#include <fmt/format.h>
#include <gmock/gmock.h>

#include <boost/json.hpp>
#include <csignal>

#include "tests/system/local_volume.h"
#include "tests/system/refusal.h"
#include "tests/system/writer.h"

namespace lhrs::system {
namespace {

class Family : public testing::TestWithParam<std::tuple<std::string, std::string, int>>,
               protected LocalVolume {
 protected:
  void lose_nodes(int first, int count) const {
    for (int id = first; id < first + count; ++id) {
      kill_node(id);
      must(fmt::format("rm -r $DIR/node-{}", id));
    }
  }

  void expect_everything(const Writer& writer) const {
    mount_afresh();
    must("diff -r $ROOT/copy $B/copy");
    EXPECT_EQ(writer.verify(root() / "b" / "file"), "");
  }
};

TEST_P(Family, GrowsLosesNodesWritesOnIsRebuiltAndScrubsClean) {
  const auto& [scheme, code, tolerates] = GetParam();
  up(fmt::format("--scheme {} --code {} --parity {} --max-parity {} --bucket-size 4M", scheme, code,
                 tolerates, tolerates));
  EXPECT_EQ(text("/files/blocks/scheme") + text("/files/blocks/code"), scheme + code);
  EXPECT_EQ(text("/files/names/scheme") + text("/files/names/code"), "lhrsrs8");
  must(R"(mkdir $ROOT/copy; cd $ROOT/copy; head -c 40M /dev/urandom >large
    for size in 1 2 255 257 4095 4096 4097 70001 262143 262145 1048577; do head -c $size /dev/urandom >$size; done
    cp -r $ROOT/copy $A; lhrsfs wait $DIR --timeout 3m)");
  EXPECT_GE(figure("/files/blocks/data_buckets"), 12);
  EXPECT_EQ(figure("/tolerates"), tolerates);

  Writer writer(root() / "a" / "file", 8 * kMiB);
  writer.await_syncs(50);
  lose_nodes(1, tolerates);
  must(R"(head -c 12M /dev/urandom >$ROOT/more
    for copy in $ROOT/copy $A/copy; do
      cp $ROOT/more $copy; rm $copy/4096; truncate -s 1001 $copy/70001; echo end >>$copy/4095
      dd if=$ROOT/more of=$copy/large bs=100001 count=30 seek=77 conv=notrunc,fsync status=none
    done)");
  writer.await_syncs(50);
  EXPECT_EQ(writer.stop(), "");
  await_health("degraded", 0);
  expect_everything(writer);

  // In turn, so that what was rebuilt has to make up for all others.
  for (int first = 1 + tolerates;; first += tolerates) {
    up();
    await_health("ok", tolerates);
    if (first > 6) break;
    lose_nodes(first, tolerates);
    expect_everything(writer);
  }
  must("lhrsfs wait $DIR --timeout 3m; lhrsfs fsck $DIR");
  EXPECT_THAT(must("lhrsfs scrub $DIR --json"), testing::HasSubstr(R"("repaired":0,"lost":0)"));
}

INSTANTIATE_TEST_SUITE_P(
    Choices, Family,
    testing::Values(std::tuple("lhrs", "rs16", 2), std::tuple("lhrs", "evenodd", 2),
                    std::tuple("lhrs", "convolutional", 2), std::tuple("lhg", "rs8", 1),
                    std::tuple("lhs", "rs8", 1), std::tuple("lhs", "bcode", 2)),
    [](const auto& choice) { return std::get<0>(choice.param) + "_" + std::get<1>(choice.param); });

TEST(Overhang, TheLargestBlocksKeepTheirs) {
  const LocalVolume volume;
  LocalVolume::up("--code convolutional --group-size 2 --parity 4 --block-size 1M");
  must(R"(head -c 6M /dev/urandom >$ROOT/file; cp $ROOT/file $A
    for file in $ROOT/file $A/file; do printf changed | dd of=$file bs=1 seek=1048570 conv=notrunc,fsync status=none; done)");
  for (int id = 1; id <= 4; ++id) volume.kill_node(id);
  LocalVolume::mount_afresh();
  must("cmp $ROOT/file $B/file");
}

// Through writes, changes, splits and a rebuild, with the logs as they are at each moment.
size_t files_with_a_sentence(const std::string& options) {
  const LocalVolume volume;
  const auto search = [] { return must("grep -rlaF 'eleven pipers' $DIR || true"); };
  LocalVolume::up("--bucket-size 2M " + options);
  must(R"(line='On the day, eleven pipers were piping.'; echo $line >$A/small; echo $line >>$A/small
    head -c 12M < <(yes $line) >$A/large; echo $line | dd of=$A/large bs=1 seek=5000 conv=notrunc,fsync status=none)");
  std::string found = search();
  must("lhrsfs wait $DIR --timeout 3m");
  volume.kill_node(1);
  must("rm -r $DIR/node-1; truncate -s 9000001 $A/large");
  LocalVolume::up();
  must("lhrsfs wait $DIR --healthy --timeout 3m");
  LocalVolume::mount_afresh();
  must("grep -q 'eleven pipers' $B/small $B/large");
  return std::ranges::count(found + search(), '\n');
}

TEST(Segments, NoNodesFolderHoldsASentence) {
  EXPECT_GT(files_with_a_sentence(""), 0);
  EXPECT_EQ(files_with_a_sentence("--scheme lhs"), 0);
  EXPECT_EQ(files_with_a_sentence("--scheme lhs --code bcode"), 0);
}

TEST(Choices, WhatCannotWorkChangesNothing) {
  const LocalVolume volume;
  const std::string up = "lhrsfs up $A --dir $DIR ";
  expect_refusal(up + "--code evenodd --parity 3", 1, "at most");
  expect_refusal(up + "--scheme lhg --parity 2", 1, "cannot have parity 2");
  expect_refusal(up + "--code bcode --parity 2", 1, "mixes data and parity");
  must("test ! -e $DIR");
  LocalVolume::up("--scheme lhg");
  expect_refusal("lhrsfs tune $A --parity 2", 1, "cannot have parity 2");
  expect_refusal("lhrsfs tune $A --group-size 2", 1, "cannot change");
  expect_refusal(up + "--nodes 8 --scheme lhrs", 1, "cannot change");
  EXPECT_THAT(LocalVolume::status().at("nodes").as_array(), testing::SizeIs(6));
  expect_refusal("lhrsfs mount $DIR $B -o hedge=allways", 2, "the nearest is always");
  EXPECT_THAT(must("lhrsfs status $A"),
              testing::HasSubstr("any 1 node. Its code and scheme allow no more."));
  EXPECT_EQ(LocalVolume::figure("/files/blocks/group_size"), 4);
}

TEST(Hedging, CutsTheSlowestReadsTenfoldBesideALateNode) {
  const LocalVolume volume;
  LocalVolume::up("--parity 2");
  must("head -c 32M /dev/urandom >$A/file; lhrsfs wait $DIR");
  const std::string late =
      must(R"(lhrsfs locate $A/file | awk '$1 == "block" { printf $6; exit }' || true)");
  const std::jthread brake([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      volume.signal("node-" + late, SIGSTOP);
      std::this_thread::sleep_for(50ms);
      volume.signal("node-" + late, SIGCONT);
      std::this_thread::sleep_for(500us);
    }
  });
  const auto slowest_percent = [](const std::string& mode) {
    must("fusermount3 -uq $B || true; lhrsfs mount $DIR $B -o hedge=" + mode);
    return std::stod(must(
        R"(fio --name=read --filename=$B/file --rw=randread --direct=1 --time_based --runtime=4 --output-format=json |
           jq '.jobs[0].read.clat_ns.percentile."99.000000" / 1e6')"));
  };
  const double plain = slowest_percent("off");
  const double hedged = slowest_percent("adaptive");
  fmt::print("99th percentile: {:.2f} ms, and {:.2f} ms hedged\n", plain, hedged);
  EXPECT_LT(hedged, plain / 10);
  eventually("the node shows as slow", [&] {
    return LocalVolume::status().at("nodes").at(std::stoi(late) - 1).at("slow").as_bool();
  });
  EXPECT_THAT(must("lhrsfs status $DIR"), testing::HasSubstr(late + "  slow"));
}

}  // namespace
}  // namespace lhrs::system

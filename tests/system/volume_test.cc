#include <fcntl.h>
#include <fmt/format.h>
#include <gmock/gmock.h>

#include <csignal>
#include <fstream>
#include <random>

#include "common/base/bytes.h"
#include "tests/system/local_volume.h"

namespace lhrs::system {
namespace {

using testing::HasSubstr;

class Volume : public testing::Test, protected LocalVolume {
 protected:
  static double parity_share() {
    const auto files = status().at("files");
    const auto sum = [&](const char* field) {
      return files.at("blocks").at(field).to_number<double>() +
             files.at("names").at(field).to_number<double>();
    };
    return sum("parity_bytes") / sum("data_bytes");
  }
};

TEST_F(Volume, KeepsATreeAcrossDownAndUp) {
  up();
  must("cp -a /usr/include/c++ /usr/include/linux $A; lhrsfs down $A");
  EXPECT_EQ(must("ls $A"), "");
  up();
  must("diff -r /usr/include/c++ $A/c++; diff -r /usr/include/linux $A/linux");
  const std::string list = " && find linux -printf '%p %m %y %n %T@\\n' | sort";
  EXPECT_EQ(must("cd $A" + list), must("cd /usr/include" + list));
}

TEST_F(Volume, ComesBackFromACopyOfItsFolderAndOnlyANewOneIsCalledNew) {
  EXPECT_THAT(must("lhrsfs up $A --dir $DIR --bucket-size 8M"), HasSubstr("It is new"));
  must(R"(echo kept >$A/file; lhrsfs record put $A colour blue
          lhrsfs down $A; cp -a $DIR $ROOT/copy)");
  EXPECT_THAT(must("lhrsfs status $A 2>&1 || true"), HasSubstr("is not mounted now"));
  must(R"(lhrsfs up $A --dir $DIR --parity 2; rm $A/file; lhrsfs wait $A; lhrsfs down $A
          rm -r $DIR; cp -a $ROOT/copy $DIR; rm -r $DIR/coordinator)");
  EXPECT_THAT(must("lhrsfs up $A --dir $DIR"), testing::Not(HasSubstr("It is new")));
  EXPECT_EQ(must("cat $A/file; lhrsfs record get $A colour"), "kept\nblue");
  EXPECT_THAT(must("lhrsfs tune $A"),
              testing::AllOf(HasSubstr("--parity=1 "), HasSubstr("--bucket-size=8388608 ")));
  must("lhrsfs fsck $A");
}

TEST_F(Volume, PassesFiosVerification) {
  up("--bucket-size 8M");
  for (const char* pattern : {"write --bs=1M --size=128M", "randwrite --bsrange=1k-64k --size=32M",
                              "randrw --bs=4k --size=16M --direct=1"}) {
    must(
        fmt::format("cd $A; fio --name=job --verify=crc32c --verify_fatal=1 --verify_state_save=0 "
                    "--unlink=1 --rw={}",
                    pattern));
  }
}

TEST_F(Volume, GainsParityAsItGrowsAndThenSurvivesAnyTwoNodes) {
  up("--bucket-size 2M");
  EXPECT_EQ(figure("/tolerates"), 1);
  must(
      "mkdir $ROOT/copy; head -c 128M /dev/urandom | split -b 5000000 - $ROOT/copy/; cp "
      "$ROOT/copy/* $A; lhrsfs wait $A --timeout 3m");
  EXPECT_GT(figure("/files/blocks/data_buckets"), 32);
  for (int first = 1; first <= 6; ++first) {
    for (int second = first + 1; second <= 6; ++second) {
      await_health("ok", 2);
      kill_node(first);
      kill_node(second);
      mount_afresh();
      must("diff -r $ROOT/copy $B");
      up();
    }
  }
}

TEST_F(Volume, NeedsLittleParityAndLittleDiskForMixedSizes) {
  up("--parity 2 --bucket-size 32M");
  must("head -c 512M /dev/urandom >$A/large");
  std::mt19937_64 chance(1);
  std::lognormal_distribution<> sizes(std::log(36.0 * kKiB), 1);
  std::string noise;
  while (noise.size() < 8 * kMiB) append_number(noise, chance());
  std::vector<Path> files;
  for (uint64_t total = 0; total < 512 * kMiB;) {
    const Path folder = root() / "a" / std::to_string(files.size() / 100);
    std::filesystem::create_directory(folder);
    const size_t size = std::min(static_cast<size_t>(sizes(chance)), noise.size());
    ASSERT_TRUE(std::ofstream(files.emplace_back(folder / std::to_string(files.size())))
                    .write(noise.data(), static_cast<int>(size))
                    .flush());
    total += size;
  }
  must("lhrsfs wait $A --timeout 5m");
  const double folder_share =
      std::stod(must("du -sB1 $DIR")) / static_cast<double>(figure("/files/blocks/data_bytes"));
  const double full_share = parity_share();
  std::ranges::shuffle(files, chance);
  for (const Path& file : std::span(files).first(files.size() * 3 / 4))
    std::filesystem::remove(file);
  must("lhrsfs wait $A --timeout 5m");
  fmt::print("folder {:.3f}, parity {:.3f}, parity after deleting {:.3f}\n", folder_share,
             full_share, parity_share());
  EXPECT_LE(folder_share, 2);
  EXPECT_LE(full_share, 0.7);
  EXPECT_LE(parity_share(), 0.7);

  must("rm -r $A/*; lhrsfs wait $A --timeout 5m");
  EXPECT_EQ(figure("/files/blocks/records"), 0);
  const uint64_t left = std::stoull(must("du -sB1 $DIR"));
  fmt::print("left after deleting everything: {}\n", format_size(left));
  EXPECT_LE(left, 7 * (10 * kMiB));
}

TEST_F(Volume, UpStartsOnlyWhatIsMissingAndAddsNodes) {
  up("--parity 2");
  must("echo kept >$A/file");
  const int64_t untouched = figure("/nodes/0/pid");
  kill_node(2);
  up("--nodes 7 --parity 3");
  await_health("ok", 3);
  EXPECT_EQ(figure("/nodes/0/pid"), untouched);
  kill_everything();
  up();
  EXPECT_EQ(must("cat $A/file"), "kept\n");
  EXPECT_EQ(status("$A").at("nodes").as_array().size(), 7);
}

TEST_F(Volume, IsReachedByItsAddressAndByPathsWithAnyCharacters) {
  must(R"sh(cd $ROOT; odd=$'o d,d\\@%\n\xff'; mkdir "$odd"
    XDG_DATA_HOME="$ROOT/$odd.data" lhrsfs up "$ROOT/$odd"
    echo text >"$odd/file"
    address=$(lhrsfs status "$odd" --json | jq -r .coordinator.address)
    umask 077
    { printf '\xef\xbb\xbf'; sed 's/$/\r/' "$odd".data/lhrsfs/*/secret; } >secret
    lhrsfs mount "$address" $B --secret-file secret -o ro,noatime
    test "$(cat $B/file)" = text
    if touch $B/other; then exit 1; fi
    lhrsfs locate $B/file | grep -E '^block .* 5 +names/[0-7] +[1-6] +[1-6]$'
    head -c 40000 /dev/urandom >"$odd/larger"
    lhrsfs locate $B/larger | grep -E '^block .* 40000 +blocks/[0-7] +[1-6] +[1-6]$'
    lhrsfs down "$odd")sh");
}

TEST_F(Volume, StatusFitsOneScreenAndSaysWhatItTolerates) {
  up("--nodes 14 --bucket-size 1G");
  const std::string text = must("lhrsfs status $A");
  EXPECT_THAT(text, HasSubstr("tolerates the failure of any 1 node. To raise that, run lhrsfs tune "
                              "--parity 2 MOUNTPOINT."));
  EXPECT_THAT(text, HasSubstr("share one machine and one disk"));
  EXPECT_LE(std::ranges::count(text, '\n'), 24);
  // The disk counts once, less the parity.
  EXPECT_LT(std::stod(must("df --output=avail $A | tail -1")),
            0.81 * std::stod(must("df --output=avail $DIR | tail -1")));
}

TEST_F(Volume, TheBucketSizeFollowsTheNodesUnlessOneIsGiven) {
  const auto buckets = [] {
    return std::stoi(must("lhrsfs status $A --json | jq .files.blocks.data_buckets"));
  };
  up("--nodes 12");
  EXPECT_EQ(buckets(), 16);
  EXPECT_THAT(must("lhrsfs status $A"), HasSubstr("tolerates the failure of any 2 nodes"));
  EXPECT_THAT(must("lhrsfs tune $A"), HasSubstr("--bucket-size=auto"));
  must("lhrsfs tune $A --bucket-size 1G; lhrsfs wait $A");
  EXPECT_EQ(buckets(), 4);
  must("lhrsfs tune $A --bucket-size auto; lhrsfs wait $A");
  EXPECT_EQ(buckets(), 16);
  EXPECT_THAT(run("lhrsfs tune $A --bucket-size automatic").output, HasSubstr("--bucket-size"));
}

class AsRoot : public Volume {};

TEST_F(AsRoot, AnOrdinaryUserCanRunAVolume) {
  must(R"(mkdir $ROOT/home; cp $(command -v lhrsfs lhrsd) $ROOT/home; chown nobody $ROOT/home $A
          mknod -m 666 $ROOT/home/fuse c 10 229
          unshare --mount bash -euc 'mount --bind $ROOT/home/fuse /dev/fuse
            setpriv --reuid nobody --regid nogroup --clear-groups env -u XDG_DATA_HOME HOME=$ROOT/home bash -euc "
              ~/lhrsfs up $A; echo mine >$A/file; ~/lhrsfs down $A; ~/lhrsfs up $A; grep mine $A/file; ~/lhrsfs down $A"')");
}

}  // namespace
}  // namespace lhrs::system

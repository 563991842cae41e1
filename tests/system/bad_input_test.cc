#include <gmock/gmock.h>

#include "tests/system/local_volume.h"
#include "tests/system/refusal.h"

namespace lhrs::system {
namespace {

class BadInput : public testing::Test, protected LocalVolume {};

TEST_F(BadInput, UpRefusesBeforeItStartsAnything) {
  expect_refusal("lhrsfs up $ROOT/missing --dir $DIR", 1, "does not exist");
  expect_refusal("lhrsfs up /proc --dir $DIR", 1, "in use");
  expect_refusal("lhrsfs up $A --dir $A/inside", 1, "would hide");
  expect_refusal("lhrsfs up $A --dir $DIR --nodes 5 --parity 2", 1, "too few nodes");
  expect_refusal("lhrsfs up $A --dir $DIR --group-size 3", 2, "power of two");
  expect_refusal("lhrsfs up $A --dir $DIR --bucket-size $'2\\nQ'", 2, "not a size");
  expect_refusal("lhrsfs up $A --dir $DIR --parity 0", 2, "not a count");
  expect_refusal("lhrsfs up $A --dir $DIR --io-timeout soon", 2, "not a time");
  expect_refusal("lhrsfs up $A --dir $DIR --code none", 2, "not a code");
  expect_refusal("lhrsfs sideways", 2, "not a command");
  expect_refusal("lhrsfs status $A", 1, "no volume");
  expect_refusal("lhrsfs mount $DIR $A -o colour", 2, "not a mount option");
  EXPECT_FALSE(std::filesystem::exists(root() / "dir"));
  expect_refusal("mkdir $DIR; touch $DIR/mine; lhrsfs up $A --dir $DIR", 1, "holds other files");
  EXPECT_EQ(must("ls $DIR"), "mine\n");
}

TEST_F(BadInput, UpSaysWhatItHidesAndThatItRemovesNoNode) {
  using testing::HasSubstr;
  EXPECT_THAT(must("touch $A/mine; lhrsfs up $A --dir $DIR"), HasSubstr("are hidden until down"));
  EXPECT_THAT(must("touch $A/new; lhrsfs up $A --nodes 5"),
              testing::AllOf(HasSubstr("keeps its 6 nodes"), testing::Not(HasSubstr("hidden"))));
  EXPECT_EQ(must("lhrsfs down $A >/dev/null; ls $A"), "mine\n");
}

TEST_F(BadInput, AMountWhoseFolderIsLostSaysHowToRemoveIt) {
  up();
  must("mv $DIR/volume.json $ROOT");
  expect_refusal("lhrsfs down $A", 1, "volume.json");
  EXPECT_THAT(must("lhrsfs down $A 2>&1 || true"), testing::HasSubstr("fusermount3 -uz"));
  must("mv $ROOT/volume.json $DIR");
}

TEST_F(BadInput, AFailedUpLeavesNothingRunning) {
  up();
  must("lhrsfs down $DIR");
  expect_refusal("lhrsfs up $A --dir $DIR --block-size 64K", 1, "cannot change");
  for (const char* name : {"coordinator", "node-1", "node-6"})
    EXPECT_FALSE(lock_holder(root() / "dir" / name / "lock"));
  expect_refusal("lhrsfs status $DIR", 1, "no coordinator answers");
}

TEST_F(BadInput, EveryCommandHasHelpWithAnExample) {
  for (const std::string command :
       {"lhrsfs up", "lhrsfs down", "lhrsfs mount", "lhrsfs status", "lhrsfs wait", "lhrsfs locate",
        "lhrsfs scrub", "lhrsfs fsck", "lhrsfs tune", "lhrsfs drain", "lhrsfs rotate-secret",
        "lhrsfs record", "lhrsfs record put", "lhrsfs record get", "lhrsfs record delete",
        "lhrsfs record scan", "lhrsd node", "lhrsd coordinator"}) {
    EXPECT_THAT(must(command + " --help"), testing::HasSubstr("Example:\n  " + command));
  }
}

TEST_F(BadInput, DaemonsRefuseAFolderThatIsNotTheirs) {
  up();
  const std::string node =
      "lhrsd node --coordinator $(jq -r '\"127.0.0.1:\\(.port)\"' $DIR/volume.json) --dir $DIR/";
  expect_refusal(node + "node-1 --secret-file $DIR/secret", 1, "in use");
  expect_refusal("lhrsd coordinator --dir $DIR/coordinator --secret-file $DIR/secret", 1, "in use");
  must("lhrsfs down $DIR; umask 077; echo the secret of another volume >$ROOT/other");
  expect_refusal(node + "node-1 --secret-file $ROOT/other", 1, "another volume");
  expect_refusal("lhrsd coordinator --dir $DIR/coordinator --secret-file $ROOT/other", 1,
                 "another volume");
  expect_refusal(node + "coordinator --secret-file $DIR/secret", 1, "not the folder of a node");
  must("sed -i 's/format [0-9]*/format 99/' $DIR/node-1/identity $DIR/coordinator/identity");
  expect_refusal(node + "node-1 --secret-file $DIR/secret", 1, "format 99");
  expect_refusal("lhrsfs up $A --dir $DIR", 1, "format 99");
}

TEST_F(BadInput, ASettingsFileSaysWhereItIsWrongAndWhatIsNear) {
  const auto expect_fault = [](const std::string& toml, const std::string& message) {
    const Ran ran = run(R"(printf '\xef\xbb\xbfdir = "c"\r\n)" + toml +
                        "' >$ROOT/c.toml; lhrsd coordinator --config $ROOT/c.toml");
    EXPECT_EQ(ran.code, 2) << toml;
    EXPECT_THAT(ran.output,
                testing::MatchesRegex("lhrsd: '[^\n]*/c.toml', line 2: " + message + "\n"));
  };
  expect_fault("partiy = 2", "'partiy' is not a setting; the nearest is parity");
  expect_fault(R"(tls = "allways")", "tls: 'allways' is not a TLS setting; the nearest is always");
  expect_fault(R"(code = "RS-8")", "code: 'RS-8' is not a code; the nearest is rs8");
  expect_fault("group_size = 3", "group-size: .*power of two.*");
  expect_fault(R"(listen = "::1:7300")", "listen: .*write IPv6 like.*");
  expect_fault("bucket-size = 8M", ".*write each line like.*");
  expect_fault(R"(create = "no")", "create: .*true or false.*");
  expect_fault("[coordinator]", "there are no sections.*");
  expect_refusal("lhrsd node --dir $DIR", 2, "--coordinator is missing");
  expect_refusal("lhrsd node --config $ROOT/none", 2, "No such file");
  EXPECT_FALSE(std::filesystem::exists(root() / "c"));
}

class AsRootBadInput : public BadInput {};

TEST_F(AsRootBadInput, UpNamesAMissingFuseDevice) {
  expect_refusal("unshare --mount bash -c 'mount -t tmpfs none /dev; lhrsfs up $A --dir $DIR'", 1,
                 "/dev/fuse");
}

}  // namespace
}  // namespace lhrs::system

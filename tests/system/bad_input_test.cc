#include <gmock/gmock.h>

#include "tests/system/local_volume.h"

namespace lhrs::system {
namespace {

class BadInput : public testing::Test, protected LocalVolume {
 protected:
  // One line, with the cause and after a semicolon the cure.
  static void expect_refusal(const std::string& command, int code, const std::string& cause) {
    const Ran ran = run(command);
    EXPECT_EQ(ran.code, code) << command;
    EXPECT_THAT(ran.output,
                testing::MatchesRegex("lhrs[a-z]+: [^\n]*" + cause + "[^\n]*; [^\n]+\n"))
        << command;
  }
};

TEST_F(BadInput, UpRefusesBeforeItStartsAnything) {
  expect_refusal("lhrsfs up $ROOT/missing --dir $DIR", 1, "does not exist");
  expect_refusal("lhrsfs up /proc --dir $DIR", 1, "in use");
  expect_refusal("lhrsfs up $A --dir $A/inside", 1, "would hide");
  expect_refusal("lhrsfs up $A --dir $DIR --nodes 5 --parity 2", 1, "too few nodes");
  expect_refusal("lhrsfs up $A --dir $DIR --group-size 3", 2, "power of two");
  expect_refusal("lhrsfs up $A --dir $DIR --bucket-size $'2\\nQ'", 2, "not a size");
  expect_refusal("lhrsfs up $A --dir $DIR --parity 0", 2, "not a count");
  expect_refusal("lhrsfs up $A --dir $DIR --io-timeout soon", 2, "not a time");
  expect_refusal("lhrsfs up $A --dir $DIR --code none", 2, "no code");
  expect_refusal("lhrsfs sideways", 2, "not a command");
  expect_refusal("lhrsfs status $A", 1, "no volume");
  expect_refusal("lhrsfs mount $DIR $A -o colour", 2, "not a mount option");
  EXPECT_FALSE(std::filesystem::exists(root() / "dir"));
  expect_refusal("mkdir $DIR; touch $DIR/mine; lhrsfs up $A --dir $DIR", 1, "holds other files");
  EXPECT_EQ(must("ls $DIR"), "mine\n");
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
        "lhrsfs scrub", "lhrsfs fsck", "lhrsfs tune", "lhrsfs drain", "lhrsfs record",
        "lhrsfs record put", "lhrsfs record get", "lhrsfs record delete", "lhrsfs record scan",
        "lhrsd node", "lhrsd coordinator"}) {
    EXPECT_THAT(must(command + " --help"), testing::HasSubstr("Example:\n  " + command));
  }
}

TEST_F(BadInput, DaemonsRefuseAFolderThatIsNotTheirs) {
  up();
  const std::string node =
      "lhrsd node --coordinator $(jq -r '\"127.0.0.1:\\(.port)\"' $DIR/volume.json) --dir $DIR/";
  expect_refusal(node + "node-1 --secret-file $DIR/secret", 1, "in use");
  expect_refusal("lhrsd coordinator --dir $DIR/coordinator --secret-file $DIR/secret", 1, "in use");
  must("lhrsfs down $DIR; echo the secret of another volume >$ROOT/other");
  expect_refusal(node + "node-1 --secret-file $ROOT/other", 1, "another volume");
  expect_refusal("lhrsd coordinator --dir $DIR/coordinator --secret-file $ROOT/other", 1,
                 "another volume");
  expect_refusal(node + "coordinator --secret-file $DIR/secret", 1, "not the folder of a node");
  must("sed -i 's/format 1/format 2/' $DIR/node-1/identity $DIR/coordinator/identity");
  expect_refusal(node + "node-1 --secret-file $DIR/secret", 1, "format 2");
  expect_refusal("lhrsfs up $A --dir $DIR", 1, "format 2");
}

TEST_F(BadInput, DaemonsListenOnLoopbackAndTurnStrangersAway) {
  up();
  const std::string address(status().at_pointer("/nodes/0/address").as_string());
  ASSERT_THAT(address, testing::StartsWith("127.0.0.1:"));
  const std::string port = "/dev/tcp/127.0.0.1/" + address.substr(address.find(':') + 1);
  for (const auto& [frame, complaint] : {std::pair(R"(GET / HTTP/1.1\r\n)", "garbled frame"),
                                         {R"(LHR\x01\0\0\0\x01\x7f\0\0\0)", "over the limit"}}) {
    must("sleep 1; exec 3<>" + port + "; printf '" + frame + "' >&3; cat <&3 >/dev/null");
    EXPECT_THAT(must("tail -1 $DIR/node-1.log"), testing::HasSubstr(complaint));
  }
  expect_refusal("echo the secret of another volume >$ROOT/other; lhrsfs status " + address +
                     " --secret-file $ROOT/other",
                 1, "secrets differ");
  expect_refusal("iconv -t UTF-16 $DIR/secret >$ROOT/wide; lhrsfs status " + address +
                     " --secret-file $ROOT/wide",
                 1, "not plain text");
  EXPECT_EQ(status().at("health"), "ok");
}

class AsRootBadInput : public BadInput {};

TEST_F(AsRootBadInput, UpNamesAMissingFuseDevice) {
  expect_refusal("unshare --mount bash -c 'mount -t tmpfs none /dev; lhrsfs up $A --dir $DIR'", 1,
                 "/dev/fuse");
}

}  // namespace
}  // namespace lhrs::system

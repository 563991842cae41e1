#include "tests/system/refusal.h"

namespace lhrs::system {
namespace {

class AsRootMountPoint : public testing::Test, protected LocalVolume {
 protected:
  static constexpr const char* kSmall = " --group-size 1 --parity 1 --nodes 2";
};

TEST_F(AsRootMountPoint, ABindMountServesAsOneAndOutlastsTheVolume) {
  must(
      "mkdir $ROOT/source; touch $ROOT/source/beneath; mount --bind --make-private $ROOT/source "
      "$A");
  up(kSmall);
  must("echo text >$A/file; sync $A/file");
  up();
  expect_refusal("lhrsfs mount $DIR $A", 1, "in use by another mount");
  expect_refusal("lhrsfs up $A --dir $ROOT/other", 1, "in use by another mount");

  kill_everything();
  up();
  EXPECT_EQ(must("cat $A/file; grep -c \" $A \" /proc/self/mountinfo"), "text\n2\n");

  // A folder of a volume is as good as any other.
  must("mkdir $A/folder; mount --bind --make-private $A/folder $B; lhrsfs mount $DIR $B");
  EXPECT_EQ(must("cat $B/file"), "text\n");

  must("lhrsfs down $A");
  EXPECT_EQ(must("ls $A; ls $B"), "beneath\n");
}

TEST_F(AsRootMountPoint, DownRemovesNoMountOfAnotherKind) {
  up(kSmall);
  must("mkdir $A/inner; mount -t tmpfs none $A/inner");
  expect_refusal("lhrsfs down $DIR", 1, "another mount inside");
  must("umount $A/inner; mount -t tmpfs none $A; touch $A/above");
  expect_refusal("lhrsfs down $DIR", 1, "beneath another mount");
  must("test -e $A/above; umount $A; lhrsfs down $DIR");
}

// As under systemd, where a mount on a bind mount also appears on its source.
TEST_F(AsRootMountPoint, ASharedBindMountServesAsOneUnlessTheCopyWouldHideTheVolume) {
  must(R"(mount -t tmpfs none $B; mount --make-private $B; mount --make-shared $B; cd $B
    mkdir source point self; touch source/beneath self/beneath
    mount --bind source point; mount --bind self self)");
  expect_refusal("lhrsfs up $B/point --dir $B/source/dir", 1, "would hide");
  must(std::string("lhrsfs up $B/point --dir $DIR") + kSmall);
  must("lhrsfs mount $DIR $B/self; touch $B/point/file; test -e $B/source/file -a -e $B/self/file");
  expect_refusal("lhrsfs mount $DIR $B/self", 1, "in use by another mount");
  expect_refusal("lhrsfs mount $DIR $ROOT", 1, "would hide");
  must("lhrsfs down $B/self; mountpoint $B/point; mountpoint $B/self");
  EXPECT_EQ(must("ls $B/point; ls $B/self"), "beneath\nbeneath\n");
}

}  // namespace
}  // namespace lhrs::system

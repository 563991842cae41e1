#include <gmock/gmock.h>

#include "common/command/secret_file.h"
#include "common/rpc/caller.h"
#include "common/runtime/real/real_runtime.h"
#include "tests/system/local_volume.h"

namespace lhrs::system {
namespace {

using testing::HasSubstr;

class Package : public testing::Test, protected LocalVolume {
 protected:
  Package() {
    must("cd $ROOT; cpack --config " LHRS_BUILD
         "/CPackConfig.cmake -B $ROOT/out; dpkg-deb -x out/*.deb tree");
    setenv("PATH", (root().string() + "/tree/usr/bin:/usr/bin:/usr/sbin").c_str(), 1);
  }
};

TEST_F(Package, ServesAndHasItsManualsAndCompletion) {
  EXPECT_THAT(must("dpkg-deb -f $ROOT/out/*.deb Depends"),
              testing::AllOf(HasSubstr("fuse3"), HasSubstr("librocksdb"), HasSubstr("libssl3")));
  up();
  EXPECT_EQ(must("echo served >$A/file; cat $A/file; lhrsfs --version; lhrsd --version"),
            "served\nlhrsfs " LHRS_VERSION "\nlhrsd " LHRS_VERSION "\n");
  EXPECT_THAT(must("readlink /proc/" + std::to_string(figure("/nodes/0/pid")) + "/exe"),
              HasSubstr("/tree/usr/bin/lhrsd"));

  const std::string man =
      "cd $ROOT/tree/usr/share/man; LC_ALL=C.UTF-8 MANWIDTH=100 man --warnings -l ";
  EXPECT_EQ(must(man + "man1/lhrsfs.1.gz >$ROOT/text;" + man + "man8/lhrsd.8.gz >>$ROOT/text"), "");
  EXPECT_THAT(must("cat $ROOT/text"),
              testing::AllOf(HasSubstr("record scan"), HasSubstr("--accept-loss"),
                             HasSubstr("--advertise")));
  EXPECT_EQ(must(R"sh(set +e; source $ROOT/tree/usr/share/bash-completion/completions/lhrsd
    offer() { COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _lhrsfs "$1"; echo "${COMPREPLY[*]}"; }
    offer lhrsfs sc; offer lhrsfs record g; offer lhrsfs tune /mnt --parity; offer lhrsd node --ad)sh"),
            "scrub\nget\n--parity --parity-step\n--advertise\n");
}

class AsRootPackage : public Package {};

TEST_F(AsRootPackage, HasSoundUnitsAndMountsFromFstab) {
  // systemd and mount look only in the system's own folders.
  const auto installed = [](const std::string& script) {
    return must("unshare --mount bash -ec 'mount --bind $ROOT/tree/usr/bin /usr/local/bin\n" +
                script + "'");
  };
  EXPECT_EQ(installed("cd $ROOT/tree/usr/lib/systemd/system; MANPATH=$ROOT/tree/usr/share/man "
                      "systemd-analyze verify ./*.service"),
            "");
  up();
  must("echo " + text("/coordinator/address") +
       " $B fuse.lhrsfs "
       "ro,_netdev,nofail,noatime,x-systemd.mount-timeout=1m,secret_file=$DIR/secret 0 0 "
       ">$ROOT/fstab");
  EXPECT_THAT(installed(R"(echo kept >$A/file; mount -a -T $ROOT/fstab; mount -a -T $ROOT/fstab
    cat $B/file; touch $B/other || umount $B
    mount -t fuse.lhrsfs $DIR $B; touch $B/other; umount $B; echo $(ls $A))"),
              testing::MatchesRegex("kept\n.*Read-only file system\nfile other\n"));
}

// A connection of format 1 keeps the volume from being upgraded, and is refused afterwards.
void upgrade_beside_an_old_program(const LocalVolume& volume) {
  const Keyring keyring(*read_secrets(volume.root() / "dir" / "secret"));
  pb::Request request;
  request.set_map_since(0);
  const std::string node = LocalVolume::text("/nodes/0/address");
  {
    RealRuntime runtime;
    Caller old(runtime, keyring, {1, 1});
    ASSERT_TRUE(runtime.run(old.call(node, request)));
    const Ran refused = run("lhrsfs upgrade $DIR");
    EXPECT_EQ(refused.code, 1);
    EXPECT_THAT(refused.output, HasSubstr("process " + std::to_string(getpid())));
    EXPECT_EQ(LocalVolume::figure("/format"), 1);
  }
  EXPECT_THAT(must("lhrsfs upgrade $DIR"), HasSubstr("has format 2 now"));
  EXPECT_THAT(must("lhrsfs upgrade $A"), HasSubstr("has format 2 already"));
  RealRuntime runtime;
  EXPECT_TRUE(runtime.run(Caller(runtime, keyring, {1, 1}).call(node, request)).is(Code::kDenied));
}

class Upgrade : public testing::TestWithParam<std::string> {};

// The volume was killed at work, so its logs and journals are in use. make-volume describes it.
TEST_P(Upgrade, AVolumeOfFormatOneOpensWhole) {
  const LocalVolume volume;
  const int tolerates = GetParam() == "lhg" ? 1 : 2;
  const std::string fixtures = LHRS_SOURCE "/tests/system/fixtures/";
  must("tar -C $ROOT --no-same-owner -xf " + fixtures + "format-1-" + GetParam() + ".tar.xz");
  LocalVolume::up();
  must(fixtures + "verify-volume $A 1");
  upgrade_beside_an_old_program(volume);
  must("grep -qx 'format 2' $DIR/node-1/identity");
  EXPECT_THAT(must("lhrsfs scrub $DIR --json"), HasSubstr(R"("repaired":0,"lost":0)"));
  LocalVolume::await_health("ok", tolerates);
  volume.kill_node(1);
  if (tolerates == 2) volume.kill_node(3);
  LocalVolume::mount_afresh();
  must(fixtures + "verify-volume $B 1");
  LocalVolume::up();
  must("lhrsfs wait $A --timeout 3m; flock -n $A/locked true; lhrsfs fsck $DIR");
  must("lhrsfs snapshot create $A upgraded; rm -r $A/folder $A/grown; echo x >$A/stripes");
  must("lhrsfs record delete $A key; cmp $A/.snapshots/upgraded/grown <(seq 30000)");
  must("umount $A $B; lhrsfs snapshot rollback $DIR upgraded --yes; lhrsfs mount $DIR $A");
  must(fixtures + "verify-volume $A 1");
}

TEST_P(Upgrade, AVolumeOfFormatTwoOpensWhole) {
  const LocalVolume volume;
  const int tolerates = GetParam() == "lhg" ? 1 : 2;
  const std::string fixtures = LHRS_SOURCE "/tests/system/fixtures/";
  must("tar -C $ROOT --no-same-owner -xf " + fixtures + "format-2-" + GetParam() + ".tar.xz");
  LocalVolume::up();
  must(fixtures + "verify-volume $A 2");
  EXPECT_THAT(must("lhrsfs scrub $DIR --json"), HasSubstr(R"("repaired":0,"lost":0)"));
  const std::string status = "lhrsfs status " + LocalVolume::text("/coordinator/address");
  must(status + " --secret-file $DIR/reader.key");
  EXPECT_THAT(run(status + " --secret-file $DIR/revoked.key").output, HasSubstr("revoked"));
  LocalVolume::await_health("ok", tolerates);
  volume.kill_node(1);
  if (tolerates == 2) volume.kill_node(3);
  LocalVolume::mount_afresh();
  must(fixtures + "verify-volume $B 2");
  LocalVolume::up();
  must("lhrsfs wait $A --timeout 3m; lhrsfs trash restore $A/moved/deleted; lhrsfs fsck $DIR");
  EXPECT_EQ(must("cat $A/moved/deleted/file"), "binned\n");
}

INSTANTIATE_TEST_SUITE_P(Choices, Upgrade,
                         testing::Values("rs8", "rs16", "evenodd", "convolutional", "lhg", "bcode"),
                         [](const auto& choice) { return choice.param; });

}  // namespace
}  // namespace lhrs::system

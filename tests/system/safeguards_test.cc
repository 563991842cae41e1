#include <fmt/format.h>

#include <boost/json.hpp>

#include "tests/system/local_volume.h"
#include "tests/system/refusal.h"

namespace lhrs::system {
namespace {

using testing::HasSubstr;

class Safeguards : public testing::Test, protected LocalVolume {
 protected:
  static void expect_error(const std::string& command, const std::string& words) {
    const Ran ran = run(command);
    EXPECT_NE(ran.code, 0) << command;
    EXPECT_THAT(ran.output, HasSubstr(words)) << command;
  }
  static void make_tree() {
    must(
        "mkdir -p $ROOT/tree/sub && cd $ROOT/tree && head -c 3M /dev/urandom >large && echo text "
        ">sub/small && "
        "ln large sub/link && ln -s large symlink && mkfifo fifo && setfattr -n user.note -v 1 "
        "large && "
        "chmod 750 sub && touch -d 2001-01-01 sub && cp -a $ROOT/tree $A/tree");
  }
  // With all that tar records.
  static std::string digest(const std::string& path) {
    return must("tar -C " + path +
                " --sort=name --xattrs --pax-option=delete=atime,delete=ctime -c . | sha1sum");
  }
};

TEST_F(Safeguards, ASnapshotIsAReadOnlyTreeOfItsOwn) {
  up();
  make_tree();
  const std::string before = digest("$A/tree");
  must("lhrsfs snapshot create $A 'one two' && echo more >>$A/tree/sub/small && rm $A/tree/large");
  EXPECT_EQ(must("ls -A $A; ls $A/.snapshots"), "tree\none two\n");
  must("ln -s \"$A/.snapshots/one two/tree\" $ROOT/old");
  EXPECT_EQ(digest("$ROOT/old/"), before);
  expect_error("diff $ROOT/old/sub/small $A/tree/sub/small", "> more");
  for (const char* change : {"touch $ROOT/old/new", "echo >>$ROOT/old/large", "rm $ROOT/old/large",
                             "mkdir $A/.snapshots/x"})
    expect_error(change, "Read-only file system");
  expect_error("ln $ROOT/old/large $A/link", "cross-device");
  must("flock $ROOT/old/large true && cp -a $ROOT/old/sub/small $A/tree/sub/small");
  must("lhrsfs mount $DIR $B -o 'snapshot=one two,subdir=/tree'");
  EXPECT_EQ(digest("$B"), before);
  expect_error("touch $B/new", "Read-only file system");
  EXPECT_EQ(must("lhrsfs snapshot list $A --json | jq -r '.[].name'"), "one two\n");
  expect_refusal("lhrsfs snapshot create $A 'one two'", 1, "already");
  expect_refusal("lhrsfs snapshot create $A a/b", 1, "cannot name a snapshot");
  expect_refusal("lhrsfs snapshot delete $A other", 1, "no snapshot 'other'");
  must(
      "umount $B && lhrsfs snapshot delete $A 'one two' && ! test -e $ROOT/old/ && lhrsfs wait $A");
  EXPECT_EQ(figure("/snapshot_bytes"), 0);
}

TEST_F(Safeguards, ARealSnapshotsFolderKeepsItsFiles) {
  up();
  must(
      "mkdir $A/mine && echo own >$A/mine/file && mv -T $A/mine $A/.snapshots && lhrsfs snapshot "
      "create $A one");
  mount_afresh();
  EXPECT_EQ(must("cat $B/.snapshots/file $B/.snapshots/one/.snapshots/file"), "own\nown\n");
}

TEST_F(Safeguards, ARollbackAsksFirstAndStreamsRebuildTheTree) {
  up();
  make_tree();
  const std::string first = digest("$A/tree");
  must(
      "lhrsfs snapshot create $A one && rm -r $A/tree/sub && echo new >$A/tree/new && lhrsfs "
      "snapshot create $A two");
  const std::string second = digest("$A/tree");
  must(
      "lhrsfs snapshot send $A one >$ROOT/full && lhrsfs snapshot send $A two --since one "
      ">$ROOT/increment");
  expect_error("echo n | lhrsfs snapshot rollback $A one", "will be lost");
  expect_refusal("lhrsfs snapshot rollback $A one --yes", 1, "mounted for writing");
  must("umount $A && echo y | lhrsfs snapshot rollback $DIR one && lhrsfs mount $DIR $A");
  EXPECT_EQ(digest("$A/tree"), first);
  must("lhrsfs fsck $A && lhrsfs down $A && rm -r $DIR");
  up("--code evenodd");
  must("umount $A && lhrsfs mount $DIR $A -o ro");
  expect_refusal("head -c 1M $ROOT/full | lhrsfs snapshot receive $DIR", 1, "ends too early");
  EXPECT_EQ(must("ls $A"), "");
  must(
      "lhrsfs snapshot receive $DIR <$ROOT/full && lhrsfs snapshot receive $DIR <$ROOT/increment "
      "&& sleep 2");
  EXPECT_EQ(digest("$A/tree"), second);
  EXPECT_EQ(digest("$A/.snapshots/one/tree"), first);
}

TEST_F(Safeguards, TheTrashGivesATreeBack) {
  up("--trash 1h");
  make_tree();
  const std::string before = digest("$A/tree");
  must("rm -r $A/tree");
  EXPECT_THAT(must("lhrsfs trash list $A"), HasSubstr("/tree/sub/small\n"));
  eventually("the trash in status", [] { return figure("/trash_bytes") == 3 * kMiB + 5; });
  expect_refusal("lhrsfs trash restore $A/other", 1, "not in the trash");
  expect_refusal("lhrsfs trash restore $ROOT/other", 1, "not on an lhrsfs mount");
  must("cd $A && lhrsfs trash restore tree/");
  EXPECT_EQ(digest("$A/tree"), before);
  must("rm $A/tree/sub/small && touch $A/tree/sub/small");
  expect_refusal("lhrsfs trash restore $A/tree/sub/small", 1, "never overwritten");
  must("rm -r $A/tree && lhrsfs trash empty $A && lhrsfs wait $A && lhrsfs fsck $A");
  EXPECT_EQ(figure("/files/blocks/records"), 0);
}

TEST_F(Safeguards, AQuotaHoldsOnEveryMountAndShowsInDf) {
  up();
  must("mkdir -p $A/home/alice && head -c 1M /dev/zero >$A/home/alice/old");
  expect_refusal("lhrsfs quota get $A/home/alice", 1, "no quota");
  must(
      "lhrsfs quota set $A/home/alice --bytes 4M --files 3 && lhrsfs mount $DIR $B -o "
      "subdir=/home/alice");
  expect_error("head -c 8M /dev/zero >$B/new", "Disk quota exceeded");
  expect_error("echo more >>$A/home/alice/old", "Disk quota exceeded");
  EXPECT_EQ(must("lhrsfs quota get $B --json | jq -c '[.bytes, .files, .max_bytes, .max_files]'"),
            "[4194304,2,4194304,3]\n");
  must("rm $B/old");
  EXPECT_EQ(must("df --output=size,used,itotal -k $B | tail -1 | xargs"), "4096 3072 3\n");
  must("lhrsfs quota remove $B && head -c 8M /dev/zero >$B/new && umount $B && lhrsfs fsck $A");
  expect_refusal("lhrsfs mount $DIR $B -o subdir=/home/bob", 1, "no directory '/home/bob'");
}

TEST_F(Safeguards, AKeyMountsAndDoesNothingElse) {
  up();
  must(
      "echo text >$A/file && umask 077 && lhrsfs key create $A rw >$ROOT/rw && lhrsfs key create "
      "$A ro --read-only >$ROOT/ro");
  const std::string address = text("/coordinator/address");
  must(fmt::format(
      "lhrsfs mount {} $B --secret-file $ROOT/ro -o tls=always && flock -s $B/file cat $B/file",
      address));
  expect_error("touch $B/new", "Read-only file system");
  must(
      fmt::format("umount $B && lhrsfs mount {} $B --secret-file $ROOT/rw && echo more >$B/new && "
                  "lhrsfs status $B",
                  address));
  for (const char* command : {"tune $B --parity 2", "drain $B 1", "key create $B other",
                              "snapshot create $B one", "trash empty $B", "quota set $B --files 1"})
    expect_refusal(std::string("lhrsfs ") + command, 1, "key may not do that");
  expect_refusal("lhrsd node --dir $ROOT/node --secret-file $ROOT/rw --coordinator " + address, 1,
                 "a client's key");
  must("umask 077 && sed 's/-ro-/-rw-/' $ROOT/ro >$ROOT/forged");
  expect_refusal("lhrsfs status --secret-file $ROOT/forged " + address, 1, "key is mistyped");
  EXPECT_EQ(must("lhrsfs key revoke $A rw && lhrsfs key list $A --json | jq -r '.[].name'"),
            "ro\n");
  expect_error("touch $B/later", "Permission denied");
  expect_refusal("lhrsfs status $B", 1, "revoked");
}

TEST_F(Safeguards, AMountThatMayWaitComesUpOnceTheVolumeDoes) {
  up();
  const std::string address = text("/coordinator/address");
  must("echo text >$A/file && lhrsfs down $DIR");
  start("mount",
        "lhrsfs mount " + address + " $B --secret-file $DIR/secret -o wait=forever,io_timeout=1s");
  must("sleep 12 && ! mountpoint -q $B");
  up();
  eventually("the mount", [] { return run("cat $B/file").output == "text\n"; }, 20s);
}

// Only that group gets past an automount to the folder beneath it.
TEST_F(Safeguards, AMountLeavesItsCallersProcessGroupOnlyOnceItServes) {
  up();
  const std::string mount = "timeout 3 lhrsfs mount " + text("/coordinator/address") +
                            " $B --secret-file $DIR/secret -o wait=forever";
  const std::string its_process = " -f \"^lhrsfs mount .* $B \"";
  must(mount + " && pgrep --session $(pgrep" + its_process + ")" + its_process);
  must("umount $B && lhrsfs down $DIR");
  EXPECT_EQ(run(mount).code, 124);
  eventually("its end", [&] { return run("pgrep" + its_process).code == 1; }, 10s);
}

TEST_F(Safeguards, RemountsAndCarriesAnOverlayAsRoot) {
  up();
  must(
      "lhrsfs mount $DIR $B -o writeback && mkdir $B/upper $B/work && lhrsfs mount $DIR $B -o "
      "remount,ro");
  expect_error("touch $B/new", "Read-only file system");
  must("lhrsfs mount $DIR $B -o remount,rw && touch $B/new");
  EXPECT_EQ(
      must(
          "mkdir $ROOT/lower $ROOT/merged && touch $ROOT/lower/old && unshare -m sh -ec '"
          "mount -t overlay none -o lowerdir=$ROOT/lower,upperdir=$B/upper,workdir=$B/work "
          "$ROOT/merged; "
          "mv $ROOT/merged/old $ROOT/merged/new; ls $ROOT/merged' && stat -c '%F %t' $B/upper/old"),
      "new\ncharacter special file 0\n");
}

}  // namespace
}  // namespace lhrs::system

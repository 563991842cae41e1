#include <fcntl.h>
#include <gmock/gmock.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include <fstream>

#include "common/base/bytes.h"
#include "tests/system/local_volume.h"

namespace lhrs::system {
namespace {

namespace fs = std::filesystem;

class Posix : public testing::Test, protected LocalVolume {
 protected:
  Posix() {
    up("--parity 2 --bucket-size 2M");
    mount_afresh();
  }

  // The local disk says what is right.
  static void expect_as_local(const std::string& script) {
    const std::string framed = "\nexport LC_ALL=C; set +e\n" + script + "\ntrue";
    EXPECT_EQ(must("cd $(mktemp -d -p $A)" + framed), must("cd $(mktemp -d -p $ROOT)" + framed));
  }
  Descriptor open(const std::string& path, int flags) const {
    return std::move(*open_path(root() / path, flags));
  }
};

TEST_F(Posix, NamesAndLinksBehaveAsOnALocalDisk) {
  expect_as_local(
      R"sh(mkdir -p d/e f; echo x >d/x; ln d/x f/y; ln -s ../d/x f/s; mkfifo p; touch $'a\n\xff'
    rmdir d; mkdir d; rm d/missing; mv -T f d; mv -n f/y d/x; mv d/e f; mv f f/e; ln d/x d/x2; rm d/x; cat f/s f/y
    touch $(printf 'n%.0s' {1..255}); touch $(printf 'n%.0s' {1..256})
    find . -printf '%p %y %n %l\n' | sort; mkdir gone; cd gone; rmdir ../gone; ls; stat -c %h .; touch z)sh");
}

TEST_F(Posix, SizesAndHolesBehaveAsOnALocalDisk) {
  expect_as_local(R"sh(seq 400000 >f; truncate -s 300001 f; truncate -s 2M f; sha1sum f
    fallocate -p -o 1000 -l 280000 f; fallocate -z -o 290000 -l 5 f; fallocate -l 3M f; sha1sum f; echo end >>f; sha1sum f
    printf far | dd of=s bs=1 seek=1T status=none; cp --sparse=always s t; tail -c 3 t; stat -c %s t; du -m t
    exec 3<>gone; rm gone; seq 100000 >&3; sha1sum </proc/self/fd/3; cp /bin/echo .; ./echo runs)sh");
}

TEST_F(Posix, AttributesAndAclsBehaveAsOnALocalDisk) {
  expect_as_local(
      R"sh(umask 027; touch f; setfattr -n user.a -v 1 f; setfattr -n user.b -v 0x00ff f; setfattr -x user.a f; setfattr -x user.a f
    getfattr -d -e hex f; setfacl -m u:1234:rwx f; stat -c %a f; chmod 640 f; getfacl -n f; setfacl -b f; stat -c %a f
    mkdir d; chmod g+s d; setfacl -d -m u:1234:rw,o::r d; mkdir d/e; touch d/e/g; getfacl -Rn d; stat -c %a d/e d/e/g)sh");
}

TEST_F(Posix, ABufferedWriteThatIsSentLaterMovesNoTime) {
  must(R"sh(cd $A; exec 3>f; echo x >&3; before=$(stat -c '%y %z' f); sleep 2; exec 3>&-
            test "$before" = "$(stat -c '%y %z' $B/f)"
            touch -d @1000000000.123456789 f; test "$(stat -c %.9Y f)" = 1000000000.123456789
            cat $B/f; sleep 1.5; test $(stat -c %X f) -gt 1000000000)sh");
}

TEST_F(Posix, AListingGivesEachNameOnceWhileTheDirectoryChanges) {
  must("cd $A; touch $(seq -f old%04g 1500)");
  std::multiset<std::string> seen;
  for (const auto& entry : fs::directory_iterator(root() / "a")) {
    const std::string name = entry.path().filename();
    if (!name.starts_with("old")) continue;
    seen.insert(name);
    fs::rename(root() / "b" / name, root() / "b" / ("new" + name));
  }
  EXPECT_EQ(seen.size(), 1500);
  EXPECT_EQ(std::set(seen.begin(), seen.end()).size(), 1500);
}

TEST_F(Posix, AnOpenSeesTheOtherMountsLastClose) {
  must(R"sh(for n in $(seq 30); do
      test ! -e $B/$n; seq $n >$A/$n; test "$(cat $B/$n)" = "$(seq $n)"
      seq $((n % 7 * 20000)) | tee $ROOT/want >$A/f; cmp $ROOT/want $B/f
      echo $n >$A/draft; mv $A/draft $A/g; test $(cat $B/g) = $n
      touch $A/h; mv $A/h $A/old$n; echo $n >$A/h; test $(cat $B/h) = $n
      rm -rf $A/d; mkdir $A/d; echo $n >$A/d/f; test $(cat $B/d/f) = $n
    done)sh");
}

TEST_F(Posix, AppendsFromTwoMountsArriveWhole) {
  must(
      R"sh(lines() { for n in $(seq 200); do printf '%s %04d %03000d\n' $1 $n 0 | dd bs=1M iflag=fullblock status=none; done; }
            lines a >>$A/log & lines b >>$B/log; wait $!
            sort $A/log | cmp - <(lines a; lines b))sh");
}

TEST_F(Posix, AnExclusiveCreateHasOneWinner) {
  EXPECT_EQ(
      must(
          R"sh(claim() { set -C; for n in $(seq 100); do if mkdir $1/d$n; then echo; fi; if true >$1/f$n; then echo; fi; done 2>/dev/null; }
                      { claim $A & claim $B; wait; } | wc -l)sh"),
      "200\n");
}

TEST_F(Posix, LocksCarryDataBetweenMountsAndSurviveAFailover) {
  must(
      R"sh(echo 0 >$A/n; count() { for _ in $(seq 40); do flock $1 bash -c "echo \$((\$(<$1) + 1)) 1<>$1"; done; }
            count $A/n & count $B/n; wait $!; test $(<$A/n) = 80)sh");
  struct flock range{F_WRLCK, SEEK_SET, 10, 5};
  Descriptor holder = open("a/n", O_RDWR);
  const Descriptor rival = open("b/n", O_RDWR);
  ASSERT_EQ(fcntl(holder.get(), F_OFD_SETLK, &range), 0);
  ASSERT_EQ(flock(holder.get(), LOCK_EX), 0);
  kill_node(1);
  kill_node(2);
  EXPECT_EQ(fcntl(rival.get(), F_SETLK, &range), -1);
  EXPECT_EQ(run("flock -w 0.5 $B/n true").code, 1);
  holder = Descriptor();
  EXPECT_EQ(fcntl(rival.get(), F_SETLKW, &range), 0);
}

TEST_F(Posix, SharedMappingsAreWrittenBack) {
  const Descriptor file = open("a/f", O_RDWR | O_CREAT);
  ASSERT_EQ(ftruncate(file.get(), kMiB), 0);
  void* mapped = mmap(nullptr, kMiB, PROT_WRITE, MAP_SHARED, file.get(), 0);
  ASSERT_NE(mapped, MAP_FAILED);
  std::memset(mapped, 'm', kMiB);
  EXPECT_EQ(msync(mapped, kMiB, MS_SYNC), 0);
  munmap(mapped, kMiB);
  EXPECT_EQ(*read_whole_file(root() / "b/f"), std::string(kMiB, 'm'));
}

TEST_F(Posix, RenameExchangesAndLimitsHaveTheirErrors) {
  must("mkdir -p $A/d/e; echo file >$A/f");
  const auto rename = [&](const char* from, const char* to, unsigned flags) {
    return renameat2(AT_FDCWD, (root() / from).c_str(), AT_FDCWD, (root() / to).c_str(), flags) == 0
               ? 0
               : errno;
  };
  EXPECT_EQ(rename("a/f", "a/d/e", RENAME_NOREPLACE), EEXIST);
  EXPECT_EQ(rename("a/f", "a/d/e", RENAME_EXCHANGE), 0);
  EXPECT_EQ(must("cat $B/d/e; stat -c %h $B/d $B/f"), "file\n2\n2\n");
  const Descriptor file = open("a/d/e", O_RDWR);
  EXPECT_EQ(ftruncate(file.get(), (off_t{1} << 62) + 1) == 0 ? 0 : errno, EFBIG);
  const std::string value(64 * kKiB, 'v');
  EXPECT_EQ(fsetxattr(file.get(), "user.large", value.data(), value.size(), 0), 0);
  EXPECT_EQ(fgetxattr(file.get(), "user.large", nullptr, 0), value.size());
}

class AsRootPosix : public Posix {};

TEST_F(AsRootPosix, PermissionsBehaveAsOnALocalDisk) {
  expect_as_local(R"sh(chmod 1777 .; as() { setpriv --reuid 1234 --regid 1234 --groups 77 "$@"; }
    touch mine group; chgrp 77 group; chmod 660 group; as rm -f mine; as tee mine group </dev/null
    as touch setuid; chmod 6777 setuid; echo x | as tee -a setuid; stat -c %a setuid; chmod 6755 setuid; chown 5 setuid
    setfacl -m u:1234:rw mine; as tee mine </dev/null; mknod device c 1 3; stat -c '%n %a %u %g %t:%T' *)sh");
}

}  // namespace
}  // namespace lhrs::system

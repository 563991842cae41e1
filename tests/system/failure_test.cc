#include <fcntl.h>
#include <fmt/format.h>
#include <gmock/gmock.h>
#include <sys/ioctl.h>

#include <boost/json.hpp>
#include <csignal>
#include <fstream>

#include "common/base/bytes.h"
#include "tests/system/local_volume.h"
#include "tests/system/writer.h"

namespace lhrs::system {
namespace {

using testing::HasSubstr;

class Failure : public testing::Test, protected LocalVolume {
 protected:
  Writer& start_writer() {
    writer_ = std::make_unique<Writer>(root() / "a" / "file");
    writer_->await_syncs(300);
    return *writer_;
  }

  void expect_no_error_or_stall(Duration limit) {
    writer_->await_syncs(50);
    EXPECT_EQ(writer_->stop(), "");
    fmt::print("longest stall: {} ms\n", to_milliseconds(writer_->longest_stall()));
    EXPECT_LT(writer_->longest_stall(), limit);
  }

  void expect_every_synced_byte() {
    mount_afresh();
    EXPECT_EQ(writer_->verify(root() / "b" / "file"), "");
  }

  static void expect_clean() {
    must("lhrsfs wait $DIR --timeout 3m");
    EXPECT_THAT(must("lhrsfs scrub $DIR --json"), HasSubstr(R"("repaired":0,"lost":0)"));
    must("lhrsfs fsck $DIR");
  }

  // Buckets split a group at a time, so the next split is under way when this returns. Waiting is
  // part of it: a new group needs all six nodes, and could otherwise miss every moment between
  // kills.
  static void await_split() {
    const int64_t before = figure("/files/blocks/data_buckets");
    eventually("a split", [before] {
      const boost::json::value now = status();
      const auto buckets = now.at_pointer("/files/blocks/data_buckets").to_number<int64_t>();
      if (buckets > before) return true;
      if (boost::json::serialize(now).find("splitting a bucket of blocks") == std::string::npos)
        must("head -c 2M /dev/urandom >>$A/filler");
      return false;
    });
  }

  void flip_bytes(const std::string& folder, uint64_t smallest) const {
    for (const auto& entry :
         std::filesystem::recursive_directory_iterator(root() / "dir" / folder)) {
      const uint64_t size = entry.is_regular_file() ? entry.file_size() : 0;
      std::fstream file(entry.path());
      for (uint64_t at = 100; size >= smallest && at < size; at += size / 7 + 1) {
        const int byte = file.seekg(static_cast<off_t>(at)).get();
        file.seekp(static_cast<off_t>(at)).put(static_cast<char>(~byte));
      }
    }
  }

  std::unique_ptr<Writer> writer_;
};

TEST_F(Failure, PairsOfNodesDieAndReturnDuringSplits) {
  up("--parity 2 --bucket-size 2M");
  const Writer& writer = start_writer();
  const int64_t buckets = figure("/files/blocks/data_buckets");
  for (int first = 1; first <= 6; ++first) {
    for (int second = first + 1; second <= 6; ++second) {
      await_split();
      kill_node(first);
      kill_node(second);
      writer.await_syncs(100);
      up();
      await_health("ok", 2);
    }
  }
  EXPECT_GT(figure("/files/blocks/data_buckets"), buckets + 10);
  expect_no_error_or_stall(3s);
  expect_every_synced_byte();
  expect_clean();
}

TEST_F(Failure, AFrozenNodeServesNothingStale) {
  up("--parity 2 --bucket-size 8M");
  mount_afresh();
  start_writer();
  must("head -c 4M /dev/urandom >$A/other; cat $B/other >/dev/null");
  signal("node-1", SIGSTOP);
  must(
      "sleep 12 & head -c 4M /dev/urandom >$ROOT/new; dd if=$ROOT/new of=$A/other "
      "conv=notrunc,fsync; wait");
  signal("node-1", SIGCONT);
  must("cmp $ROOT/new $B/other");
  await_health("ok", 2);
  expect_no_error_or_stall(8s);
  expect_every_synced_byte();
}

TEST_F(Failure, LostNodesAreRebuiltOnSpares) {
  up("--parity 2 --nodes 8 --bucket-size 8M --rebuild-after 2s");
  must("head -c 128M /dev/urandom | tee $ROOT/large >$A/large");
  start_writer();
  must("lhrsfs tune $DIR --background-rate 1M");
  kill_node(1);
  kill_node(2);
  must("rm -r $DIR/node-[12]");
  eventually("degraded", [] { return status().at("health") == "degraded"; });
  eventually("progress shows", [] { return figure("/rebuild/done_bytes") > 0; });
  must("lhrsfs tune $DIR --background-rate off");
  await_health("ok", 2);
  kill_node(3);
  kill_node(4);
  expect_no_error_or_stall(8s);
  expect_every_synced_byte();
  must("cmp $ROOT/large $B/large");
}

TEST_F(Failure, AllProcessesAreKilledAndTwoNodesNeverReturn) {
  up("--parity 2 --bucket-size 2M");
  start_writer();
  must("echo closed >$A/closed");
  kill_everything();
  writer_->stop();
  must("rm -r $DIR/node-[25]");
  up();
  expect_every_synced_byte();
  EXPECT_EQ(must("cat $B/closed"), "closed\n");
  expect_clean();
}

TEST_F(Failure, RotInSlotsIsServedFromParityAndScrubbed) {
  up("--parity 2");
  must("head -c 64M /dev/urandom | tee $ROOT/large >$A/large; lhrsfs wait $A");
  start_writer();
  flip_bytes("node-1/slots", kMiB);
  flip_bytes("node-6/slots", kMiB);
  mount_afresh();
  must("cmp -n 32M $ROOT/large $B/large");
  EXPECT_THAT(must("lhrsfs scrub $DIR --json"),
              testing::ContainsRegex(R"("repaired":[1-9][0-9]*,"lost":0)"));
  expect_no_error_or_stall(8s);
  expect_clean();
}

TEST_F(Failure, RotInEveryLargeFileOfANodeMakesItRebuild) {
  up("--parity 2");
  must(
      "cp -r /usr/include/linux $A; head -c 64M /dev/urandom | tee $ROOT/large >$A/large; lhrsfs "
      "wait $A");
  start_writer();
  kill_node(1);
  flip_bytes("node-1", 16 * kKiB);
  up();
  must("lhrsfs scrub $DIR");
  await_health("ok", 2);
  expect_no_error_or_stall(8s);
  expect_clean();
  kill_node(2);
  kill_node(3);
  expect_every_synced_byte();
  must("cmp $ROOT/large $B/large; diff -r /usr/include/linux $B/linux");
}

TEST_F(Failure, TheCoordinatorRebuildsItsStateFromTheNodes) {
  up("--parity 2 --bucket-size 2M");
  must("head -c 32M /dev/urandom >$A/large");
  const Writer& writer = start_writer();
  const int64_t buckets = figure("/files/blocks/data_buckets");
  signal("coordinator", SIGKILL);
  must("rm -r $DIR/coordinator");
  writer.await_syncs(300);
  up();
  await_health("ok", 2);
  kill_node(1);
  kill_node(4);
  expect_no_error_or_stall(8s);
  EXPECT_GE(figure("/files/blocks/data_buckets"), buckets);
  expect_every_synced_byte();
  up();
  expect_clean();
}

TEST_F(Failure, ACoordinatorWithARottenIndexStartsAgainOnItsPort) {
  up("--parity 2");
  must("echo kept >$A/file; lhrsfs down $DIR");
  flip_bytes("coordinator/index", 200);
  must("echo garbled >$DIR/coordinator/index/CURRENT");
  up();
  EXPECT_EQ(must("cat $A/file; ls $DIR/coordinator/damaged"), "kept\nindex\nlog-0\nlog-1\nslots\n");
}

TEST_F(Failure, ANodeRepairsItselfThoughItsProgramHasBeenReplaced) {
  up("--nodes 5");
  must("echo kept >$A/file; cp $(command -v lhrsd) $ROOT/lhrsd");
  kill_node(1);
  must("echo garbled >$DIR/node-1/index/CURRENT");
  start("replaced",
        "bash -c 'exec 9<$ROOT/lhrsd; rm $ROOT/lhrsd; exec /proc/self/fd/9 node "
        "--dir $DIR/node-1 --id 1 --domain node-1 --secret-file $DIR/secret "
        "--coordinator " +
            text("/coordinator/address") + "'");
  eventually("the index is set aside", [this] { return exists(root() / "dir/node-1/damaged"); });
  await_health("ok", 1);
  EXPECT_EQ(must(fmt::format("cat /proc/{}/comm", figure("/nodes/0/pid"))), "lhrsd\n");
}

TEST_F(Failure, ALargeFileIsDeletedWhileItsBucketSplits) {
  up("--group-size 1 --block-size 1M");
  must(
      "head -c 256M /dev/urandom >$A/large; lhrsfs tune $A --bucket-size 200M; sleep 1; rm "
      "$A/large");
  expect_clean();
  EXPECT_EQ(figure("/files/blocks/records"), 0);
  EXPECT_THAT(must("cat $DIR/*.log"), testing::Not(HasSubstr("over the limit")));
}

TEST_F(Failure, BeyondParityCallsFailCanBeInterruptedAndWorkAgain) {
  up("--parity 2 --io-timeout 6s");
  must("head -c 4M /dev/urandom | tee $ROOT/large >$A/large");
  for (const int node : {1, 2, 3}) kill_node(node);
  await_health("unavailable", 0);
  EXPECT_EQ(run("timeout 1 mkdir $A/interrupted").code, 124);
  EXPECT_THAT(run("dd if=$A/large of=/dev/null iflag=direct bs=1M").output,
              HasSubstr("Input/output error"));
  EXPECT_EQ(run("lhrsfs fsck $DIR").code, 1);
  up();
  must("cmp $ROOT/large $A/large");
}

TEST_F(Failure, AnAcceptedLossReadsAsAnErrorAndNeverAsZeros) {
  up("--nodes 12 --group-size 2 --bucket-size 1G");  // names and blocks on different nodes
  must(
      "head -c 4M /dev/urandom >$A/large; echo small >$A/small; lhrsfs locate $A/large "
      ">$ROOT/places");
  must(
      "lhrsfs down $DIR; for node in $(awk '$3 == 0 {print $6, $7}' $ROOT/places); do rm -r "
      "$DIR/node-$node; done");
  up();
  const Ran found = run("lhrsfs fsck $DIR");
  EXPECT_EQ(found.code, 1);
  EXPECT_THAT(found.output, HasSubstr("'/large' is damaged"));
  EXPECT_THAT(must("lhrsfs fsck $DIR --accept-loss"), HasSubstr("'/large' is damaged"));
  EXPECT_THAT(run("head -c 1 $A/large").output, HasSubstr("Input/output error"));
  must(
      "dd if=$A/large of=/dev/null bs=256K skip=1 count=1 iflag=direct; rm $A/large $A/small; echo "
      "new >$A/new");
  expect_clean();
}

TEST_F(Failure, AnotherCoordinatorTakesOverInTheMiddleOfARebuild) {
  // Ports that the kernel does not hand out, and that differ between runs.
  const int port = 12000 + getpid() % 1000 * 5;
  const auto address = [port](int offset) { return fmt::format("127.0.0.1:{}", port + offset); };
  const std::string coordinators = address(0) + "," + address(1) + "," + address(2);
  const std::string volume = coordinators + " --secret-file $ROOT/secret";
  must("umask 077; head -c 32 /dev/urandom | base64 >$ROOT/secret");
  start("etcd", fmt::format("etcd --data-dir $ROOT/etcd --listen-client-urls http://{0} "
                            "--advertise-client-urls http://{0} "
                            "--listen-peer-urls http://{1} --initial-advertise-peer-urls "
                            "http://{1} --initial-cluster default=http://{1}",
                            address(3), address(4)));
  for (int i = 0; i < 3; ++i) {
    start(fmt::format("c{}", i),
          fmt::format("lhrsd coordinator --dir $DIR/c{} --secret-file $ROOT/secret --listen {} "
                      "--etcd {} --create "
                      "--nodes 7 --parity 2 --bucket-size 16M --rebuild-after 1s",
                      i, address(i), address(3)));
  }
  for (int id = 1; id <= 7; ++id) {
    start(
        fmt::format("n{}", id),
        fmt::format("lhrsd node --dir $DIR/node-{0} --domain d{0} --coordinator {1}", id, volume));
  }
  eventually("a mount", [&] { return run("lhrsfs mount " + volume + " $A").code == 0; });
  must("head -c 256M /dev/urandom | tee $ROOT/large >$A/large; lhrsfs wait $A");
  start_writer();
  const int64_t leader = figure("/coordinator/pid", volume);
  must("lhrsfs tune $A --background-rate 1M");
  kill_node(1);
  eventually("a rebuild", [&] { return figure("/rebuild/buckets", volume) > 0; });
  kill(static_cast<pid_t>(leader), SIGKILL);
  eventually("a leader", [] { return run("lhrsfs tune $A --background-rate off").code == 0; });
  await_health("ok", 2, volume);
  EXPECT_NE(figure("/coordinator/pid", volume), leader);
  kill_node(2);
  kill_node(3);
  expect_no_error_or_stall(10s);
  must("lhrsfs mount " + volume + " $B; cmp $ROOT/large $B/large; lhrsfs scrub $B");
  EXPECT_EQ(writer_->verify(root() / "b" / "file"), "");
}

class AsRootFailure : public Failure {
 protected:
  void cut_power() {
    // From the kernel's ext4 interface, which Debian 12's headers lack.
    constexpr unsigned long kShutDown = _IOR('X', 125, uint32_t);
    constexpr uint32_t kWithoutLogFlush = 2;
    ASSERT_EQ(ioctl(open_path(root() / "disk", O_RDONLY)->get(), kShutDown, &kWithoutLogFlush), 0);
    kill_everything();
    if (writer_) writer_->stop();
    // Through a new device, since another test's mount namespace may keep the old one shut down.
    must(
        "umount $DISK; loop=$(losetup --find --show $ROOT/image); mount $loop $DISK; losetup "
        "--detach $loop");
  }
};

TEST_F(AsRootFailure, APowerCutAndTwoLostNodesKeepEverySyncedByte) {
  use_own_disk("3G");
  up("--parity 2 --bucket-size 4M");
  must("cp -r /usr/include/linux $A; sleep 5");
  start_writer().await_syncs(1000);
  cut_power();
  must("rm -r $DIR/node-[36]");
  up();
  expect_every_synced_byte();
  must("diff -r /usr/include/linux $B/linux");
  expect_clean();
}

TEST_F(AsRootFailure, WhatOutlivedKilledProcessesOutlivesAPowerCutOnceSynced) {
  use_own_disk("1G");
  up("--parity 2");
  must("seq 50000 >$A/closed");
  kill_everything();
  up();
  must("sync $A/closed");
  cut_power();
  up();
  must("seq 50000 | cmp - $A/closed");
}

TEST_F(AsRootFailure, AWriteThroughASyncingDescriptorOutlivesAPowerCutAtOnce) {
  use_own_disk("1G");
  up();
  for (const int flags : {O_DSYNC, O_DSYNC | O_DIRECT, O_SYNC | O_APPEND}) {
    must("rm -f $A/f; touch $A/f; sync $A/f");
    alignas(4096) const std::array<char, 4096> page{'x'};
    {
      const auto file = open_path(root() / "a" / "f", O_WRONLY | flags);
      ASSERT_EQ(write(file->get(), page.data(), page.size()), page.size());
      cut_power();
    }
    up();
    EXPECT_EQ(must("head -c 1 $A/f"), "x") << flags;
  }
}

TEST_F(AsRootFailure, AFullDiskRefusesWritesUntilFilesAreDeleted) {
  use_own_disk("1G");
  up("--parity 2 --bucket-size 32M");
  must("head -c 32M /dev/urandom | tee $ROOT/old >$A/old");
  start_writer();
  EXPECT_THAT(run("dd if=/dev/urandom of=$A/filler bs=1M count=2000 conv=fsync").output,
              HasSubstr("No space left on device"));
  EXPECT_THAT(writer_->stop(), testing::AnyOf("", HasSubstr("No space left on device")));
  expect_every_synced_byte();
  must(
      "cmp $ROOT/old $B/old; rm $A/filler; lhrsfs wait $A --timeout 2m; dd if=/dev/urandom "
      "of=$A/new bs=1M count=100 conv=fsync");
  await_health("ok", 2);
  expect_clean();
}

}  // namespace
}  // namespace lhrs::system

#include <arpa/inet.h>
#include <fmt/format.h>
#include <sys/socket.h>

#include <boost/json.hpp>
#include <random>

#include "common/command/program.h"
#include "common/runtime/concurrency.h"
#include "fs/cli/volume.h"
#include "fs/data/block_map.h"
#include "fs/metadata/layout.h"
#include "tests/system/refusal.h"
#include "tests/system/writer.h"

namespace lhrs::system {
namespace {

using testing::HasSubstr;

class Security : public testing::Test, protected LocalVolume {
 protected:
  static Descriptor dial(const std::string& address, std::string_view bytes = "") {
    EXPECT_THAT(address, testing::StartsWith("127.0.0.1:"));
    const sockaddr_in peer{
        AF_INET, htons(std::stoi(address.substr(address.find(':') + 1))), {htonl(INADDR_LOOPBACK)}};
    Descriptor socket(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
    EXPECT_EQ(connect(socket.get(), reinterpret_cast<const sockaddr*>(&peer), sizeof peer), 0);
    send(socket.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
    return socket;
  }

  static uint64_t peak_memory(int64_t pid) {
    return kKiB * std::stoull(must(fmt::format("awk '/VmHWM/ {{print $2}}' /proc/{}/status", pid)));
  }
};

TEST_F(Security, AWrongWeakOrOpenSecretIsRefused) {
  must("mkdir -m 755 $DIR");
  up();
  EXPECT_EQ(must("find $DIR -ignore_readdir_race -perm /077"), "");
  const std::string address = text("/coordinator/address");
  const std::string other =
      " >$ROOT/other; lhrsfs status " + address + " --secret-file $ROOT/other";
  expect_refusal("umask 077; echo the secret of another volume" + other, 1, "secrets differ");
  for (const std::string tls : {"auto", "always"}) {
    expect_refusal(
        fmt::format("lhrsfs mount {} $B -o secret_file=$ROOT/other,tls={}", address, tls), 1,
        "secrets differ");
    expect_refusal(
        fmt::format(
            "lhrsd node --dir $ROOT/node --secret-file $ROOT/other --tls {} --coordinator {}", tls,
            address),
        1, "secrets differ");
  }
  start("corrected",
        "lhrsd node --dir $ROOT/node --secret-file $DIR/secret --coordinator " + address);
  eventually("it joins with the right secret",
             [] { return status().at("nodes").as_array().size() == 7; });
  expect_refusal("echo short" + other, 1, "shorter than 16");
  expect_refusal("iconv -t UTF-16 $DIR/secret" + other, 1, "not plain text");
  expect_refusal("chmod 640 $ROOT/other; cat $DIR/secret" + other, 1, "open to other users");
}

TEST_F(Security, GarbageAndCrowdsLeaveTheVolumeServingWithinItsMemory) {
  raise_file_limit();
  up();
  const std::string node = text("/nodes/0/address");
  for (const auto& [frame, complaint] :
       {std::pair<std::string, std::string>("GET / HTTP/1.1\r\n", "garbled frame"),
        {std::string("LHR\x01\0\0\0\x01\x7f\0\0\0", 12), "over the limit"}}) {
    eventually(complaint, [&] {
      dial(node, frame);
      return must("cat $DIR/node-1.log").find(complaint) != std::string::npos;
    });
  }

  std::mt19937_64 chance(1);
  for (const std::string daemon : {"/coordinator", "/nodes/0"}) {
    const int64_t pid = figure(daemon + "/pid");
    const uint64_t before = peak_memory(pid);
    for (const std::string& address : {text(daemon + "/address"), text(daemon + "/http")}) {
      std::vector<Descriptor> crowd;
      for (int count = 0; count < 1000; ++count) {
        std::string noise = count % 2 == 0 ? "" : "LHR\x01";
        while (noise.size() < 4 * kKiB) append_number(noise, chance());
        dial(address, noise);
        crowd.push_back(dial(address));
      }
      // The start of the longest greeting that TLS allows.
      for (int count = 0; count < 300; ++count)
        crowd.push_back(dial(address, std::string("\x16\x03\x01\x40\x00\x01\x01\xff\xff", 9) +
                                          std::string(16 * kKiB, 'x')));
      mount_afresh();
      must(
          "head -c 2M /dev/urandom | tee $ROOT/file >$A/file; cmp $ROOT/file $B/file; curl -sSf "
          "http://" +
          text(daemon + "/http") + "/metrics");
    }
    EXPECT_EQ(figure(daemon + "/pid"), pid);
    fmt::print("{} grew by {}\n", daemon, format_size(peak_memory(pid) - before));
    EXPECT_LT(peak_memory(pid) - before, 64 * kMiB);
  }
  EXPECT_EQ(text("/health"), "ok");
  EXPECT_LT(std::stoi(must("cat $DIR/*.log | wc -l")), 200);
}

TEST_F(Security, AProofThatIsPassedOnIsWorthNothing) {
  up();
  const std::string relay = fmt::format("127.0.0.1:{}", 10000 + getpid() % 1000);
  start("relay", "socat TCP-LISTEN:" + relay.substr(relay.find(':') + 1) +
                     ",bind=127.0.0.1,reuseaddr,fork TCP:" + text("/coordinator/address"));
  const std::string command = "lhrsfs status " + relay + " --secret-file $DIR/secret";
  // What is passed on under TLS stays closed to the relay.
  must(command + " --tls always");
  expect_refusal(command, 1, "secrets differ");
}

TEST_F(Security, ANodeStopsReadingFromAPeerThatTakesNoAnswers) {
  up("--group-size 1 --block-size 1M --nodes 2");
  const InodeId file{std::stoull(must("head -c 1M /dev/urandom >$A/file; stat -c %i $A/file"))};
  const auto link = std::move(*Link::to(*Volume::in_folder(root() / "dir")));
  ASSERT_TRUE(link->connect());
  pb::Read request;
  request.add_names(block_key(file, 0).name);
  const auto read = [&]() -> Task<Status> {
    CO_LET(const Found found, co_await link->client.read(FileId::kBlocks, 0, request));
    co_return found.records.at(0).bytes.size() == kMiB ? Status(Ok{}) : invalid("a short read");
  };
  const auto stall = [&]() -> Task<Status> {
    co_await link->runtime.sleep(1ms);
    std::this_thread::sleep_for(1s);
    co_return Ok{};
  };
  ASSERT_TRUE(link->runtime.run(read()));
  std::vector<Task<Status>> reads;
  while (reads.size() < 600) reads.push_back(read());
  reads.push_back(stall());
  EXPECT_TRUE(link->runtime.run(all_ok(link->runtime, std::move(reads))));
  for (const char* pid : {"/nodes/0/pid", "/nodes/1/pid"})
    EXPECT_LT(peak_memory(figure(pid)), 150 * kMiB);
}

TEST_F(Security, TheSecretIsRotatedWhileMountedAndNeverShown) {
  up("--parity 2");
  must("cp -p $DIR/secret $ROOT/old; lhrsfs mount $DIR $B -o tls=always");
  Writer writer(root() / "b" / "file", 8 * kMiB);
  writer.await_syncs(10);
  must("lhrsfs rotate-secret $A");
  writer.await_syncs(100);
  EXPECT_EQ(writer.stop(), "");
  expect_refusal("lhrsfs status --secret-file $ROOT/old " + text("/coordinator/address"), 1,
                 "secrets differ");
  EXPECT_EQ(run("cat /proc/[0-9]*/cmdline 2>/dev/null >$ROOT/commands || true; grep -rslF -f "
                "$ROOT/old -f $DIR/secret $ROOT/commands $DIR/*.log $DIR/*/")
                .output,
            "");

  kill_node(1);
  await_health("degraded", 1);
  expect_refusal("lhrsfs rotate-secret $A", 1, "a node is down");
  must("lhrsfs down $DIR");
  up();
  await_health("ok", 2);
  EXPECT_EQ(writer.verify(root() / "a" / "file"), "");
}

}  // namespace
}  // namespace lhrs::system

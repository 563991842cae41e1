#include <fmt/format.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <boost/json.hpp>
#include <csignal>

#include "tests/system/hosts.h"
#include "tests/system/refusal.h"
#include "tests/system/writer.h"

namespace lhrs::system {
namespace {

using testing::HasSubstr;

// Nodes on hosts 1 to 6, coordinators on 7 to 9, etcd on 10, and mounts on 11 and 12.
class AsRootCluster : public testing::Test, protected LocalVolume {
 protected:
  AsRootCluster() {
    must("umask 077; mkdir $DIR; head -c 32 /dev/urandom | base64 >$ROOT/secret");
    start("etcd", hosts_.on(10) +
                      "etcd --data-dir $ROOT/etcd --listen-client-urls http://10.77.0.10:2379 "
                      "--advertise-client-urls http://10.77.0.10:2379");
    for (int host = 7; host <= 9; ++host) {
      configure(host, fmt::format("listen = '[::]:7300'\netcd = '10.77.0.10:2379'\ncreate = "
                                  "true\nnodes = 6\nparity = 2\nbucket-size = '16M'\n"));
    }
    for (int host = 1; host <= 6; ++host)
      configure_node(host,
                     fmt::format(fmt::runtime(host % 2 == 0 ? "10.77.0.{}" : "fd77::{}"), host));
    for (int host = 1; host <= 9; ++host) start_daemon(host);
    eventually("a mount", [&] { return run(mount_on(11, "$A")).code == 0; });
    must(mount_on(12, "$B"));
  }

  static std::string name(int host) { return fmt::format("daemon-{}", host); }

  void configure(int host, const std::string& toml) const {
    ASSERT_TRUE(
        replace_file(root() / (name(host) + ".toml"),
                     fmt::format("dir = 'dir/{}'\nsecret-file = 'secret'\n{}", name(host), toml)));
  }

  void configure_node(int host, const std::string& address) const {
    configure(host,
              fmt::format("listen = '[::]:7301'\nadvertise = '{}'\ndomain = 'd{}'\ncoordinator = "
                          "['10.77.0.7:7300', '10.77.0.8:7300', '[fd77::9]:7300']\n",
                          address, host));
  }

  void start_daemon(int host) const {
    start(name(host), fmt::format("{}lhrsd {} --config $ROOT/{}.toml", hosts_.on(host),
                                  host <= 6 ? "node" : "coordinator", name(host)));
  }

  void restart(int host) const {
    signal(name(host), SIGTERM);
    eventually("the daemon ends",
               [&] { return !lock_holder(root() / "dir" / name(host) / "lock"); });
    start_daemon(host);
  }

  std::string mount_on(int host, const std::string& point) const {
    return hosts_.on(host) + "lhrsfs mount 10.77.0.7:7300,10.77.0.8:7300,[fd77::9]:7300 " + point +
           " --secret-file $ROOT/secret";
  }

  std::string command(const std::string& words) const {
    return must(hosts_.on(11) + "lhrsfs " + words);
  }

  void await(const std::string& health) const {
    eventually(health, [&] {
      return run(hosts_.on(11) + "lhrsfs status $A").output.starts_with("Health: " + health);
    });
  }

  Hosts hosts_{12};
};

TEST_F(AsRootCluster, ServesThroughPartitionsLossAndRestartsAndShowsNoContent) {
  start("capture",
        hosts_.on(0) +
            "tcpdump -i switch -Z root -U -c 20000 -w $ROOT/capture tcp portrange 7300-7301");
  eventually("the capture",
             [] { return must("cat $ROOT/capture.log").find("listening") != std::string::npos; });
  const std::string sentences = "for n in $(seq 20000); do echo a sentence $n; done >";
  must(sentences + "$A/telling-name; cat $B/telling-name >/dev/null");
  eventually("the traffic",
             [] { return std::stoull(must("stat -c %s $ROOT/capture")) > 1 * kMiB; });
  EXPECT_EQ(run("grep -ac -e 'a sentence' -e telling-name -f $ROOT/secret $ROOT/capture").output,
            "0\n");
  expect_refusal("umount $B; " + mount_on(12, "$B -o tls=off"), 1, "only one side has TLS");
  must(mount_on(12, "$B"));

  expect_refusal(
      hosts_.on(1) +
          "lhrsd node --dir $ROOT/local --secret-file $ROOT/secret --coordinator 10.77.0.7:7300",
      1, "on loopback");

  Writer writer(root() / "a" / "file", 32 * kMiB);
  start("fio", R"(bash -ec 'cd $B; until [ -e $ROOT/enough ]; do
    fio --name=job --rw=randwrite --bsrange=4k-256k --size=4M --direct=1 --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed=$RANDOM
    done; touch $ROOT/verified')");
  const auto endure = [&](const std::vector<std::string>& matches, const std::string& health) {
    hosts_.drop(matches);
    await(health);
    writer.await_syncs(20);
    hosts_.drop({});
    await("ok");
  };
  // Two nodes and a coordinator are cut off; then a node can send, but not hear the other nodes.
  endure({"ip saddr { 10.77.0.1, 10.77.0.2, 10.77.0.7 }",
          "ip daddr { 10.77.0.1, 10.77.0.2, 10.77.0.7 }", "ip6 saddr { fd77::1, fd77::2, fd77::7 }",
          "ip6 daddr { fd77::1, fd77::2, fd77::7 }"},
         "degraded");
  endure({"ip daddr 10.77.0.4 ip saddr 10.77.0.1-10.77.0.6",
          "ip6 daddr fd77::4 ip6 saddr fd77::1-fd77::6"},
         "degraded");
  endure({"numgen random mod 100 < 5"}, "");

  for (const char* step : {"cat $ROOT/old $ROOT/new", "cat $ROOT/new $ROOT/old", "cat $ROOT/new"}) {
    must(
        fmt::format("[ -e $ROOT/old ] || {{ cp $ROOT/secret $ROOT/old; echo the next secret of "
                    "this volume >$ROOT/new; }}; {} >$ROOT/secret; sleep 3",
                    step));
  }
  configure_node(6, "fd77::6");
  for (int host = 1; host <= 9; ++host) {
    restart(host);
    command("wait $A --healthy --timeout 2m");
  }
  EXPECT_THAT(command("status $A"), HasSubstr("[fd77::6]:7301"));
  EXPECT_THAT(must("cat $ROOT/daemon-[789].log"),
              testing::AllOf(HasSubstr("has stopped"), testing::Not(HasSubstr("no state here"))));

  must("touch $ROOT/enough");
  eventually("fio has verified all",
             [this] { return std::filesystem::exists(root() / "verified"); });
  EXPECT_EQ(writer.stop(), "");
  fmt::print("longest stall: {} ms\n", to_milliseconds(writer.longest_stall()));
  EXPECT_EQ(writer.verify(root() / "b" / "file"), "");
  EXPECT_THAT(command("scrub $A --json"), HasSubstr(R"("repaired":0,"lost":0)"));
}

class Daemon : public testing::Test, protected LocalVolume {};

TEST_F(Daemon, ANodeJoinsByNameAndTellsSystemdWhenItIsReady) {
  up();
  const std::string address = text("/coordinator/address");
  const Descriptor socket(::socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  sockaddr_un local{AF_UNIX};
  (root() / "notify").string().copy(local.sun_path, sizeof local.sun_path - 1);
  ASSERT_EQ(bind(socket.get(), reinterpret_cast<const sockaddr*>(&local), sizeof local), 0);
  start("named",
        "env NOTIFY_SOCKET=$ROOT/notify lhrsd node --dir $DIR/named --secret-file $DIR/secret "
        "--listen localhost:0 --advertise localhost --coordinator localhost" +
            address.substr(address.find(':')));
  const auto await_word = [&](std::string_view word) {
    std::string said(kKiB, '\0');
    eventually(std::string(word), [&] {
      return recv(socket.get(), said.data(), said.size(), 0) > 0 && said.starts_with(word);
    });
  };
  await_word("READY=1");
  eventually("its share", [] {
    return status().at("nodes").as_array().size() == 7 && figure("/nodes/6/buckets") > 0;
  });
  EXPECT_THAT(text("/nodes/6/address"), testing::StartsWith("localhost:"));
  signal("named", SIGTERM);
  await_word("STOPPING=1");
}

}  // namespace
}  // namespace lhrs::system

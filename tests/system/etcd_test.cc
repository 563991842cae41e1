#include <fmt/format.h>
#include <gmock/gmock.h>

#include <boost/json.hpp>
#include <csignal>

#include "common/base/bytes.h"
#include "tests/system/local_volume.h"
#include "tests/system/refusal.h"

namespace lhrs::system {
namespace {

// A coordinator and two nodes, on an etcd that has another user.
class Etcd : public testing::Test, protected LocalVolume {
 protected:
  static constexpr int64_t kQuota = 4 * kMiB;
  static constexpr int64_t kValueSize = 48 * kKiB;

  // Ports that the kernel does not hand out, and that differ between runs.
  static std::string address(int offset) {
    return fmt::format("127.0.0.1:{}", 17000 + getpid() % 400 * 7 + offset);
  }
  static std::string volume() { return address(6) + " --secret-file $ROOT/secret"; }

  void start_etcd(int members) const {
    std::string cluster;
    for (int i = 0; i < members; ++i)
      cluster += fmt::format("{}m{}=http://{}", i == 0 ? "" : ",", i, address(3 + i));
    for (int i = 0; i < members; ++i) {
      start(fmt::format("etcd-{}", i),
            fmt::format("bash -c 'echo $$ >$ROOT/etcd-{0}.pid; exec etcd --name m{0} "
                        "--data-dir $ROOT/etcd-{0} --quota-backend-bytes {4} "
                        "--heartbeat-interval 50 --election-timeout 500 --initial-cluster {3} "
                        "--listen-client-urls http://{1} --advertise-client-urls http://{1} "
                        "--listen-peer-urls http://{2} --initial-advertise-peer-urls http://{2}'",
                        i, address(i), address(3 + i), cluster, kQuota));
    }
    for (int i = 0; i < members; ++i)
      eventually("etcd", [&] { return run(curl("kv/range", R"({"key":"AA=="})", i)).code == 0; });
  }

  void start_volume(const std::string& endpoints) const {
    must("umask 077; head -c 32 /dev/urandom | base64 >$ROOT/secret");
    start("coordinator", fmt::format("lhrsd coordinator --dir $DIR/coordinator --listen {} --etcd "
                                     "{} --create --nodes 2 --group-size 1 --parity 1",
                                     volume(), endpoints));
    for (int id = 1; id <= 2; ++id) {
      start(fmt::format("node-{}", id),
            fmt::format("lhrsd node --dir $DIR/node-{0} --domain d{0} --coordinator {1}", id,
                        volume()));
    }
  }

  static void await_volume() {
    eventually("a volume",
               [] { return run("lhrsfs wait --healthy --timeout 5s " + volume()).code == 0; });
  }

  // Returns only once the coordinator has saved.
  void tune() { must(fmt::format("lhrsfs tune {} --background-rate {}M", volume(), ++rate_)); }

  static bool has_logged(const std::string& words) {
    return must("cat $ROOT/coordinator.log").find(words) != std::string::npos;
  }

  static std::string curl(const std::string& path, const std::string& body, int member = 0) {
    return fmt::format("curl -sf --noproxy '*' -m 30 http://{}/v3/{} -d '{}'", address(member),
                       path, body);
  }

  static boost::json::value etcd_status(int member = 0) {
    return boost::json::parse(must(curl("maintenance/status", "{}", member)));
  }

  static bool has_alarm() {
    return must(curl("maintenance/alarm", "{}")).find("NOSPACE") != std::string::npos;
  }

  // Any four digits are Base64.
  static bool put(int key) {
    return run(curl("kv/put", fmt::format(R"({{"key":"{:04}","value":"{}"}})", key,
                                          std::string(kValueSize / 3 * 4, 'v'))))
               .code == 0;
  }

  static bool has_history_of(const std::string& revision) {
    return run(curl("kv/range", R"({"key":"AA==","revision":)" + revision + "}")).code == 0;
  }

  static bool has_key(int key) {
    return must(curl("kv/range", fmt::format(R"({{"key":"{:04}","count_only":true}})", key)))
               .find(R"("count":"1")") != std::string::npos;
  }

  int rate_ = 100;
};

TEST_F(Etcd, ItsHistoryIsCompactedBeforeItFillsTheQuotaAndNoSooner) {
  start_etcd(1);
  ASSERT_TRUE(put(1));
  start_volume(address(0));
  await_volume();
  tune();
  EXPECT_TRUE(has_history_of("1"));
  for (int64_t written = 0; written < kQuota * 5 / 4; written += kValueSize) {
    ASSERT_TRUE(put(2));
    eventually("a compaction", [] {
      return std::stoll(etcd_status().at("dbSizeInUse").as_string().c_str()) < kQuota * 2 / 3;
    });
  }
  tune();
  EXPECT_FALSE(has_history_of("1"));
  EXPECT_TRUE(has_key(1));
  EXPECT_FALSE(has_alarm() || has_logged("NOSPACE"));
}

TEST_F(Etcd, ItsAlarmEndsOnceThereIsRoomToBeMade) {
  start_etcd(1);
  for (int puts = 0; puts < 1000 && put(0);) ++puts;
  eventually("the alarm", has_alarm);
  start_volume(address(0));
  await_volume();
  EXPECT_FALSE(has_alarm());

  must(curl("maintenance/alarm",
            fmt::format(R"({{"action":"ACTIVATE","alarm":"NOSPACE","memberID":"{}"}})",
                        etcd_status().at_pointer("/header/member_id").as_string().c_str())));
  tune();
  EXPECT_FALSE(has_alarm() || has_logged("no longer leading"));

  int key = 1;
  eventually("an etcd that is full of keys in use", [&] {
    while (key < 1000 && put(key)) ++key;
    return has_logged("raise its --quota-backend-bytes");
  });
  EXPECT_TRUE(has_alarm());
  must(curl("kv/deleterange", R"({"key":"0001","range_end":"9999"})"));
  eventually("the end of the alarm", [] { return !has_alarm(); });
  await_volume();
  tune();
  EXPECT_TRUE(has_key(0));
}

TEST_F(Etcd, IsCalledOverTlsWithAClientCertificate) {
  must(
      "cd $ROOT && new='openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -x509 -days "
      "2' && "
      "for ca in ca other; do $new -subj /CN=$ca -keyout $ca.key -out $ca.pem; done && "
      "for name in etcd client; do $new -CA ca.pem -CAkey ca.key -subj /O=$name -keyout $name.key "
      "-out $name.pem "
      "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE; done");
  start("etcd",
        fmt::format(
            "etcd --data-dir $ROOT/etcd --client-cert-auth --trusted-ca-file $ROOT/ca.pem "
            "--cert-file $ROOT/etcd.pem --key-file $ROOT/etcd.key --listen-client-urls https://{0} "
            "--advertise-client-urls https://{0} --listen-peer-urls http://{1}",
            address(0), address(3)));
  const std::string own = " --etcd-cert $ROOT/client.pem --etcd-key $ROOT/client.key";
  start_volume(address(0) + " --etcd-ca $ROOT/ca.pem" + own);
  await_volume();
  tune();
  const std::string second =
      "lhrsd coordinator --dir $ROOT/second --secret-file $ROOT/secret --etcd " + address(0);
  expect_refusal(second + own, 1, "needs --etcd-ca");
  expect_refusal(
      second + " --etcd-ca $ROOT/ca.pem --etcd-cert $ROOT/client.pem --etcd-key $ROOT/etcd.key", 1,
      "etcd.key");
  for (const auto& [flags, advice] :
       {std::pair<std::string, std::string>(" --etcd-ca $ROOT/other.pem" + own, "check --etcd-ca"),
        {" --etcd-ca $ROOT/ca.pem", "give --etcd-cert"},
        {"", "add --etcd-ca"}})
    EXPECT_THAT(run(fmt::format("timeout 3 {}{}", second, flags)).output,
                testing::HasSubstr(advice));
}

// The worst one to hang is both the first endpoint and etcd's own leader.
TEST_F(Etcd, AMemberThatHangsAndWakesDoesNotCostTheLeaderItsLease) {
  start_etcd(3);
  int first = 0;
  eventually("etcd's leader", [&] {
    const boost::json::value member = etcd_status(++first % 3);
    const boost::json::value* leader = member.as_object().if_contains("leader");
    return leader != nullptr && *leader == member.at_pointer("/header/member_id");
  });
  start_volume(fmt::format("{},{},{}", address(first % 3), address((first + 1) % 3),
                           address((first + 2) % 3)));
  await_volume();
  const pid_t member = std::stoi(must(fmt::format("cat $ROOT/etcd-{}.pid", first % 3)));
  kill(member, SIGSTOP);
  tune();
  std::this_thread::sleep_for(4s);  // longer than the lease
  kill(member, SIGCONT);
  eventually("its return",
             [&] { return run(curl("kv/range", R"({"key":"AA=="})", first % 3)).code == 0; });
  tune();
  EXPECT_FALSE(has_logged("no longer leading")) << must("cat $ROOT/coordinator.log");
}

}  // namespace
}  // namespace lhrs::system

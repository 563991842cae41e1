#include <fmt/format.h>
#include <gmock/gmock.h>

#include <boost/json.hpp>

#include "server/monitor/status_page.h"
#include "tests/system/local_volume.h"

namespace lhrs::system {
namespace {

using testing::HasSubstr;

class Monitoring : public testing::Test, protected LocalVolume {
 protected:
  static std::string fetch(const std::string& address, const std::string& path) {
    return must("curl -sSf 'http://" + address + path + "'");
  }

  static double sample(const std::string& metrics, const std::string& name) {
    const size_t at = metrics.find("\n" + name + " ");
    if (at == std::string::npos) throw std::runtime_error("no metric " + name);
    return std::stod(metrics.substr(at + name.size() + 2));
  }

  // The document as the browser has understood it. LHRS_SCREENSHOTS names a folder for pictures.
  static std::string browse(const std::string& url, const std::string& name) {
    return must(fmt::format(
        "chromium --headless --disable-gpu --disable-quic --no-first-run "
        "--disable-background-networking --disable-component-update --disable-sync "
        "--host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --user-data-dir=$ROOT/browser "
        "{} --window-size=1100,1000 "
        "${{LHRS_SCREENSHOTS:+--screenshot=$LHRS_SCREENSHOTS/{}.png}} --dump-dom '{}' 2>/dev/null",
        geteuid() == 0 ? "--no-sandbox" : "", name, url));
  }

  static size_t count(const std::string& text, const std::string& part) {
    size_t times = 0;
    for (size_t at = text.find(part); at != std::string::npos; at = text.find(part, at + 1))
      ++times;
    return times;
  }

  // Without the legend.
  static std::string map_in(const std::string& page) {
    return page.substr(std::min(page.find("<h3>"), page.size()));
  }
};

TEST_F(Monitoring, MetricsCountWhatHappensAndSuitTheRules) {
  up("--parity 2");
  const std::string mount = fmt::format("127.0.0.1:{}", 11000 + getpid() % 1000);
  must("lhrsfs mount $DIR $B -o http=" + mount + "; head -c 4M /dev/urandom >$B/file");
  const auto of_nodes = [](const std::string& name) {
    double total = 0;
    const boost::json::value now = status();
    for (const auto& node : now.at("nodes").as_array()) {
      if (node.at("state") == "up")
        total += sample(fetch(node.at("http").as_string().c_str(), "/metrics"), name);
    }
    return total;
  };
  EXPECT_NEAR(of_nodes("lhrsfs_node_written_bytes_total"), 4 * kMiB, 64 * kKiB);
  EXPECT_EQ(of_nodes("lhrsfs_node_degraded_reads_total"), 0);
  const int node = std::stoi(must("lhrsfs locate $B/file | awk '$3 == 0 {print $6}'"));
  kill_node(node);
  must("dd if=$B/file of=/dev/null bs=1M iflag=direct; head -c 1M /dev/urandom >$B/more");
  EXPECT_GE(of_nodes("lhrsfs_node_degraded_reads_total"), 4);
  const std::string coordinator = fetch(text("/coordinator/http"), "/metrics");
  EXPECT_EQ(sample(coordinator, "lhrsfs_coordinator_tolerates"), 1);
  EXPECT_EQ(sample(coordinator, fmt::format(R"(lhrsfs_coordinator_node_up{{node="{}"}})", node)),
            0);
  eventually("a line on the failure", [] {
    return must("cat $DIR/coordinator.log").find("is degraded") != std::string::npos;
  });
  up();
  await_health("ok", 2);
  EXPECT_GE(of_nodes("lhrsfs_node_repaired_records_total"), 1);
  eventually("a line on the recovery", [] {
    return must("cat $DIR/coordinator.log").find("volume is ok") != std::string::npos;
  });
  EXPECT_EQ(count(must("cat $DIR/coordinator.log"), " is down"), 1);

  const std::string of_mount = fetch(mount, "/metrics");
  EXPECT_EQ(sample(of_mount, "lhrsfs_mount_written_bytes_total"), 5 * kMiB);
  EXPECT_EQ(sample(of_mount, R"(lhrsfs_mount_request_seconds_count{operation="create"})"), 2);
  for (const std::string& address : {mount, text("/nodes/0/http"), text("/coordinator/http")})
    must("curl -sSf http://" + address + "/metrics | tee -a $ROOT/all | promtool check metrics");
  must("rules=" LHRS_SOURCE R"(/docs/alerts.yml; promtool check rules $rules
    for name in $(grep -o 'lhrsfs_[a-z_]*' $rules); do grep -q "^$name[ {]" $ROOT/all; done)");
}

TEST_F(Monitoring, ThePageShowsAVolumeHealthyAndDegradedAndKeepsLabelsText) {
  const std::string said =
      must("lhrsfs up $A --dir $DIR --parity 2 --group-size 2 --bucket-size 2M --nodes 5");
  const std::string http = text("/coordinator/http");
  const std::string url = "http://" + http + "/";
  EXPECT_THAT(said, HasSubstr("Status page: http://127.0.0.1:"));
  EXPECT_THAT(said, HasSubstr(url));
  start(
      "odd",
      R"(lhrsd node --dir $ROOT/odd --secret-file $DIR/secret --domain '<img src=x>&"' --coordinator )" +
          text("/coordinator/address"));
  eventually("it joins", [] { return status().at("nodes").as_array().size() == 6; });
  must("head -c 11M /dev/urandom >$A/file; lhrsfs wait $A");
  const int64_t buckets =
      figure("/files/blocks/data_buckets") + figure("/files/names/data_buckets");
  EXPECT_EQ(buckets, 10);

  const std::string healthy = browse(url + "?paused", "healthy-10");
  EXPECT_THAT(healthy,
              HasSubstr("<h1>The volume is ok.</h1><p>It tolerates the failure of any 2 nodes."));
  EXPECT_EQ(count(map_in(healthy), "<i class=\"sound"), buckets);
  EXPECT_EQ(count(map_in(healthy), " next\""), 2);
  EXPECT_THAT(healthy, HasSubstr("<td>&lt;img src=x&gt;&amp;\"</td>"));
  EXPECT_THAT(healthy, testing::Not(testing::AnyOf(HasSubstr("<img"), HasSubstr("<script"),
                                                   HasSubstr("://"))));
  EXPECT_THAT(fetch(http, "/"), HasSubstr("http-equiv=\"refresh\""));

  kill_node(2);
  await_health("degraded", 1);
  const std::string degraded = browse(url + "?paused", "degraded-10");
  EXPECT_THAT(degraded, HasSubstr("<h1>The volume is degraded.</h1>"));
  EXPECT_EQ(count(map_in(degraded), "node 2: down"), figure("/nodes/1/buckets"));

  const auto code = [&](const std::string& how) {
    return must("curl -s -o /dev/null -w '%{http_code}' " + how);
  };
  EXPECT_EQ(code("-X POST " + url), "405");
  EXPECT_EQ(code("-H 'Host: elsewhere.example' " + url), "403");
  EXPECT_EQ(code(url + "secret"), "404");
}

// The status is made up, since a real volume would take many minutes to grow so large.
TEST_F(Monitoring, ThePageShowsTenThousandBuckets) {
  using State = GroupPicture::State;
  constexpr uint32_t kNodes = 1000;
  for (const uint32_t down : {0, 977}) {
    pb::VolumeStatus status;
    status.set_health(down == 0 ? pb::VolumeStatus::OK : pb::VolumeStatus::DEGRADED);
    status.set_tolerates(down == 0 ? 3 : 2);
    status.set_domains(kNodes);
    status.mutable_settings()->set_group_size(4);
    status.add_files()->set_data_buckets(10000);
    status.mutable_files(0)->set_parity_buckets(7500);
    for (uint32_t id = 1; id <= kNodes; ++id) {
      status.add_nodes()->mutable_info()->set_id(id);
      status.mutable_nodes()->rbegin()->set_up(id != down);
    }
    std::vector<GroupPicture> groups;
    for (uint32_t seat = 0; seat < 17500; ++seat) {
      if (seat % 7 == 0) groups.push_back({{FileId::kBlocks, seat / 7, 4}});
      const uint32_t node = 1 + seat % kNodes;
      groups.back().seats.push_back({node, node != down  ? State::kInSync
                                           : seat < 8000 ? State::kBuilding
                                                         : State::kDown});
    }
    const Document document = status_page(status, groups, false);
    EXPECT_LT(document.body.size(), 256 * kKiB);
    ASSERT_TRUE(replace_file(root() / "page.html", document.body));
    const std::string map = map_in(browse("file://" + (root() / "page.html").string(),
                                          down == 0 ? "healthy-10000" : "degraded-10000"));
    EXPECT_EQ(count(map, "</i>"), 10000);
    EXPECT_EQ(count(map, "</b>"), 7500);
    EXPECT_THAT(map, HasSubstr("bucket 1808 splits next"));
    EXPECT_EQ(count(map, "node 977: building"), down == 0 ? 0 : 8);
    EXPECT_EQ(count(map, "node 977: down"), down == 0 ? 0 : 9);
    EXPECT_EQ(count(map, "<td>977</td>"), down == 0 ? 0 : 1);
  }
}

}  // namespace
}  // namespace lhrs::system

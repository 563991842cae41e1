#include "tests/system/hosts.h"

#include <fmt/format.h>
#include <unistd.h>

#include "tests/system/local_volume.h"

namespace lhrs::system {

Hosts::Hosts(int count) : count_(count) {
  must(fmt::format("ip netns add {0}; ip -n {0} link add switch up type bridge", name(0)));
  for (int host = 1; host <= count; ++host) {
    must(fmt::format(
        R"(ip netns add {1}; ip -n {0} link add port{2} type veth peer name eth0 netns {1}
      ip -n {0} link set port{2} master switch up; ip -n {1} link set lo up; ip -n {1} link set eth0 up
      ip -n {1} address add 10.77.0.{2}/24 dev eth0; ip -n {1} address add fd77::{2}/64 dev eth0 nodad)",
        name(0), name(host), host));
  }
}

Hosts::~Hosts() {
  for (int host = 0; host <= count_; ++host) run("ip netns delete " + name(host));
}

std::string Hosts::name(int host) const { return fmt::format("lhrsfs-{}-{}", getpid(), host); }

std::string Hosts::on(int host) const { return "nsenter --net=/run/netns/" + name(host) + " "; }

void Hosts::drop(const std::vector<std::string>& matches) const {
  for (int host = 1; host <= count_; ++host) {
    std::string rules =
        "flush ruleset; table inet faults { chain in { type filter hook input priority 0; iif lo "
        "accept;";
    for (const std::string& match : matches) rules += match + " drop;";
    must(on(host) + "nft '" + rules + " }; }'");
  }
}

}  // namespace lhrs::system

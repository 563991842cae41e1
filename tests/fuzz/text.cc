// What people type: sizes, times, addresses, secrets, mount options and settings files.
#include <CLI/CLI.hpp>

#include "common/command/secret_file.h"
#include "common/command/settings_file.h"
#include "common/runtime/real/address.h"
#include "fs/fuse/mount_options.h"
#include "server/daemon/options.h"
#include "tests/fuzz/targets.h"

namespace lhrs::fuzz {
namespace {

template <class T>
bool explained(const Result<T>& result) {
  require(result || !result.error().message.empty());
  return static_cast<bool>(result);
}

bool takes_settings(std::string_view toml, bool of_node) {
  DaemonOptions options;
  CLI::App program;
  return explained(
      apply_settings((of_node ? add_node_command : add_coordinator_command)(program, options), toml,
                     "/etc/daemon.toml"));
}

bool run_text(std::string_view input) {
  switch (take_number(input) % 8) {
    case 0: {
      const auto size = parse_size(input);
      require(!size || !format_size(*size).empty());
      return explained(size);
    }
    case 1: {
      const auto time = parse_duration(input);
      require(!time || *time >= 0s);
      return explained(time);
    }
    case 2:
      return explained(parse_addresses(input));
    case 3: {
      const auto host = parse_host(input);
      require(!host || split_address(*host + ":1"));
      return explained(host);
    }
    case 4:
      return explained(parse_secrets(input));
    case 5:
      return explained(MountOptions::parse(input));
    case 6:
      return takes_settings(input, true);
    default:
      return takes_settings(input, false);
  }
}

Corpus text_corpus() {
  const std::string node = R"(6dir = 'node'
coordinator = ["a:1", "b:2"]
advertise = "::1"
id = 3
tls = "always")";
  const std::string coordinator = R"(7create = true
parity = 2
bucket_size = "8M"
target-mttf = 1e6
io-timeout = "5s"
code = "rs8")";
  return {"01.5MiB",
          "1500ms",
          "2[::1]:7300, host.example:1",
          "3fd00::1",
          "4\xef\xbb\xbf 0123456789abcdef\r\nfedcba9876543210\n",
          "5ro,noatime,io_timeout=5s,tls=off,http=[::1]:9,secret_file=/s,x-systemd.automount",
          node,
          coordinator};
}

}  // namespace

Target text_target() { return {run_text, text_corpus}; }

}  // namespace lhrs::fuzz

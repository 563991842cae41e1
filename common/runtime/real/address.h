#pragma once

#include <string>
#include <vector>

#include "common/base/result.h"

namespace lhrs {

struct HostPort {
  std::string host;
  std::string port;
};

// A name or an IP address, as it stands before a port.
Result<std::string> parse_host(std::string_view text);

// HOST:PORT, with an IPv6 host in brackets.
Result<HostPort> split_address(std::string_view address);
// Addresses with commas between them.
Result<std::vector<std::string>> parse_addresses(std::string_view list);

enum class Reach : uint8_t { kUnknown, kAny, kLoopback, kNetwork };
// Of the first address that the host resolves to. It blocks.
Reach reach_of(std::string_view address);

}  // namespace lhrs

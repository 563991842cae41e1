#pragma once

#include <string>
#include <vector>

#include "common/base/result.h"

namespace lhrs {

struct HostPort {
  std::string host;
  std::string port;
};

// HOST:PORT, with an IPv6 host in brackets.
Result<HostPort> split_address(std::string_view address);
// Addresses with commas between them.
Result<std::vector<std::string>> parse_addresses(std::string_view list);

}  // namespace lhrs

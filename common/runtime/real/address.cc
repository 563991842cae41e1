#include "common/runtime/real/address.h"

#include <charconv>

#include "common/base/units.h"

namespace lhrs {

Result<HostPort> split_address(std::string_view address) {
  const Error bad = invalid(quote(address) + " is not an address; write it like 127.0.0.1:7400");
  const size_t colon = address.rfind(':');
  if (colon == std::string_view::npos || colon == 0) return bad;
  std::string_view host = address.substr(0, colon);
  const std::string_view port = address.substr(colon + 1);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  uint16_t number = 0;
  const auto [end, problem] = std::from_chars(port.begin(), port.end(), number);
  if (problem != std::errc() || end != port.end()) return bad;
  return HostPort{std::string(host), std::string(port)};
}

Result<std::vector<std::string>> parse_addresses(std::string_view list) {
  std::vector<std::string> addresses;
  for (size_t begin = 0; begin <= list.size();) {
    const size_t end = std::min(list.find(',', begin), list.size());
    addresses.emplace_back(list.substr(begin, end - begin));
    TRY(split_address(addresses.back()));
    begin = end + 1;
  }
  return addresses;
}

}  // namespace lhrs

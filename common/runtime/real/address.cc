#include "common/runtime/real/address.h"

#include <algorithm>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <charconv>

#include "common/base/units.h"

namespace lhrs {

namespace {

bool is_host(std::string_view host) {
  return !host.empty() && std::ranges::all_of(host, [](unsigned char letter) {
    return std::isalnum(letter) != 0 ||
           std::string_view(".-_:%").find(static_cast<char>(letter)) != std::string_view::npos;
  });
}

}  // namespace

Result<std::string> parse_host(std::string_view text) {
  const bool bracketed = text.starts_with('[') && text.ends_with(']');
  const std::string host(bracketed ? text.substr(1, text.size() - 2) : text);
  const auto colons = std::ranges::count(host, ':');
  if (!is_host(host) || colons == 1)
    return invalid(quote(text) + " is not a host; give a name or an IP address, without a port");
  return colons == 0 ? host : "[" + host + "]";
}

Result<HostPort> split_address(std::string_view address) {
  const Error bad = invalid(quote(address) + " is not an address; write it like 127.0.0.1:7400");
  const size_t colon = address.rfind(':');
  if (colon == std::string_view::npos || colon == 0) return bad;
  std::string_view host = address.substr(0, colon);
  const std::string_view port = address.substr(colon + 1);
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed) host = host.substr(1, host.size() - 2);
  if (!is_host(host)) return bad;
  if (!bracketed && host.find(':') != std::string_view::npos)
    return invalid(quote(address) + " is not an address; write IPv6 like [2001:db8::1]:7400");
  uint16_t number = 0;
  const auto [end, problem] = std::from_chars(port.begin(), port.end(), number);
  if (problem != std::errc() || end != port.end()) return bad;
  return HostPort{std::string(host), std::string(port)};
}

Result<std::vector<std::string>> parse_addresses(std::string_view list) {
  std::vector<std::string> addresses;
  for (size_t begin = 0; begin <= list.size();) {
    const size_t end = std::min(list.find(',', begin), list.size());
    std::string& address = addresses.emplace_back(list.substr(begin, end - begin));
    address.erase(0, address.find_first_not_of(' '));
    TRY(split_address(addresses.back()));
    begin = end + 1;
  }
  return addresses;
}

Reach reach_of(std::string_view address) {
  const auto parts = split_address(address);
  if (!parts) return Reach::kUnknown;
  boost::asio::io_context io;
  boost::system::error_code error;
  const auto found = boost::asio::ip::tcp::resolver(io).resolve(
      parts->host, parts->port, boost::asio::ip::tcp::resolver::numeric_service, error);
  if (error) return Reach::kUnknown;
  const auto ip = found.begin()->endpoint().address();
  if (ip.is_unspecified()) return Reach::kAny;
  return ip.is_loopback() ? Reach::kLoopback : Reach::kNetwork;
}

}  // namespace lhrs

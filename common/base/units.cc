#include "common/base/units.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <map>

#include "common/base/bytes.h"

namespace lhrs {
namespace {

using Units = std::map<std::string, uint64_t>;

std::optional<uint64_t> parse_scaled(std::string_view text, const Units& units) {
  constexpr double kLargest = 4e18;
  if (text.empty() || text[0] < '0' || text[0] > '9') return std::nullopt;
  double number = 0;
  const auto [rest, problem] =
      std::from_chars(text.begin(), text.end(), number, std::chars_format::fixed);
  std::string unit(rest, text.end());
  std::ranges::transform(unit, unit.begin(), [](unsigned char c) { return std::tolower(c); });
  const auto scale = units.find(unit);
  if (problem != std::errc() || scale == units.end()) return std::nullopt;
  const double scaled = number * static_cast<double>(scale->second);
  if (scaled > kLargest) return std::nullopt;
  return static_cast<uint64_t>(scaled);
}

}  // namespace

Result<uint64_t> parse_size(std::string_view text) {
  Units units{{"", 1}, {"b", 1}};
  uint64_t scale = 1;
  for (const std::string letter : {"k", "m", "g", "t"}) {
    scale *= kKiB;
    for (const char* ending : {"", "b", "ib"}) units[letter + ending] = scale;
  }
  if (const auto size = parse_scaled(text, units)) return *size;
  return invalid(quote(text) + " is not a size; write it like 64K, 8M or 1G");
}

Result<Duration> parse_duration(std::string_view text) {
  const auto in = [](Duration unit) { return static_cast<uint64_t>(unit.count()); };
  const Units units{{"ms", in(1ms)}, {"", in(1s)},  {"s", in(1s)},
                    {"m", in(1min)}, {"h", in(1h)}, {"d", in(24h)}};
  if (const auto count = parse_scaled(text, units)) return Duration(*count);
  return invalid(quote(text) + " is not a time; write it like 500ms, 30s or 5m");
}

std::string format_size(uint64_t bytes) {
  if (bytes < kKiB) return fmt::format("{} B", bytes);
  constexpr std::array kNames{"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  double scaled = static_cast<double>(bytes) / kKiB;
  size_t unit = 0;
  for (; scaled >= kKiB; ++unit) scaled /= kKiB;
  return fmt::format("{:.1f} {}", scaled, kNames.at(unit));
}

std::string format_duration(Duration duration) {
  if (duration < 1s) return fmt::format("{} ms", duration / 1ms);
  if (duration < 2min) return fmt::format("{} s", duration / 1s);
  if (duration < 2h) return fmt::format("{} min", duration / 1min);
  return fmt::format("{} h", duration / 1h);
}

std::string counted(uint64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

std::string quote(std::string_view text) {
  std::string out = "'";
  for (const char c : text) {
    const auto byte = static_cast<uint8_t>(c);
    if (byte < ' ' || byte == 0x7f || c == '\\' || c == '\'') {
      out += fmt::format("\\x{:02x}", byte);
    } else {
      out += c;
    }
  }
  return out + "'";
}

}  // namespace lhrs

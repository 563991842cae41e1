#pragma once

#include <chrono>
#include <string>
#include <string_view>

#include "common/base/result.h"

namespace lhrs {

using Duration = std::chrono::nanoseconds;
// On one process's monotonic clock. It means nothing to another process.
using Time = std::chrono::time_point<std::chrono::steady_clock, Duration>;
using namespace std::chrono_literals;

inline uint64_t to_milliseconds(Duration duration) {
  return duration <= 0s ? 0 : std::chrono::ceil<std::chrono::milliseconds>(duration).count();
}
inline Duration from_milliseconds(uint64_t count) { return std::chrono::milliseconds(count); }

Result<uint64_t> parse_size(std::string_view text);
Result<Duration> parse_duration(std::string_view text);
std::string format_size(uint64_t bytes);
std::string format_duration(Duration duration);
// "1 node", "2 nodes".
std::string counted(uint64_t count, std::string_view noun);
// Users' text in quotes, on one line, with control characters escaped.
std::string quote(std::string_view text);

}  // namespace lhrs

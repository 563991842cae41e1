#include "fs/cli/output.h"

#include <fmt/chrono.h>

#include "common/base/units.h"
#include "common/runtime/real/posix.h"

namespace lhrs {

boost::json::string as_text(const std::string& bytes) {
  boost::json::string text(bytes);
  boost::system::error_code error;
  boost::json::parse(boost::json::serialize(text), error);
  if (error)
    std::ranges::replace_if(
        text, [](char letter) { return static_cast<uint8_t>(letter) > INT8_MAX; }, '?');
  return text;
}

std::string on_one_line(std::string_view bytes) {
  std::string line;
  for (const char letter : bytes) {
    const auto byte = static_cast<uint8_t>(letter);
    line += byte < ' ' || byte == 0x7f || letter == '\\' ? fmt::format("\\x{:02x}", byte)
                                                         : std::string(1, letter);
  }
  return line;
}

Status flush_output() {
  return std::fflush(stdout) == 0 && std::ferror(stdout) == 0
             ? Status(Ok{})
             : system_error("write", "standard output");
}

std::string format_time(int64_t nanoseconds) {
  return fmt::format("{:%Y-%m-%dT%H:%M:%SZ}", fmt::gmtime(Duration(nanoseconds) / 1s));
}

}  // namespace lhrs

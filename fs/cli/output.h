#pragma once

#include <boost/json.hpp>

#include "common/base/result.h"

namespace lhrs {

// JSON holds only UTF-8, and a path may be any bytes.
boost::json::string as_text(const std::string& bytes);
// Without line ends and tabs, which part the rows and columns of a list.
std::string on_one_line(std::string_view bytes);
// In UTC, as RFC 3339 has it.
std::string format_time(int64_t nanoseconds);
Status flush_output();

}  // namespace lhrs

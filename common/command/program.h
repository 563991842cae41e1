#pragma once

#include <vector>

#include "common/runtime/real/posix.h"
#include "proto/cluster.pb.h"

// What both programs share, apart from their command lines.
namespace lhrs {

inline constexpr int kExitFailure = 1;
inline constexpr int kExitUsage = 2;

// The flags that give another program the same settings.
std::vector<std::string> settings_flags(const pb::Settings& settings);
// Prints one line and returns the exit code.
int report_failure(std::string_view program, const Error& error, int code = kExitFailure);

// Without a byte order mark. The error follows the name of the file.
Result<std::string_view> plain_text(std::string_view content);

std::string to_hex(std::string_view bytes);

// To standard error, or to a file that is rotated.
Status start_logging(const std::string& file);
// The usual limit of 1,024 is less than the connections of a large cluster.
void raise_file_limit();

}  // namespace lhrs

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

// Without the byte order mark and the white space that editors add.
Result<std::string> read_secret(const Path& path);
std::string to_hex(std::string_view bytes);
// Keeps freed blocks for the next ones, in place of returning each to the kernel.
void tune_allocator();

}  // namespace lhrs

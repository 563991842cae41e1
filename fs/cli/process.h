#pragma once

#include <vector>

#include "common/runtime/real/posix.h"

namespace lhrs {

// In a session of its own, with its output appended to the log.
Result<pid_t> start_process(const std::vector<std::string>& command, const Path& log);
// True if it exits with 0.
bool run_quietly(const std::vector<std::string>& command);
// Of a child that has ended, which is then gone.
std::optional<int> exit_status(pid_t child);
// Ends the processes that hold these locks, and waits for them.
Status stop_lock_holders(const std::vector<Path>& locks);
// A program that was built or installed beside this one.
Path sibling_program(std::string_view name);
std::string last_line(const Path& log);

}  // namespace lhrs

#pragma once

#include <CLI/CLI.hpp>

#include "common/base/units.h"
#include "common/command/program.h"

// What the command lines of both programs share.
namespace lhrs {

CLI::Option* add_duration(CLI::App& command, const std::string& flag,
                          std::function<void(Duration)> take, const std::string& help);
// Flags that are left out leave their fields at zero.
void add_settings(CLI::App& command, pb::Settings& settings);

// The exit code, if the program has nothing more to do: after --help, or wrong usage.
std::optional<int> parse_command_line(CLI::App& program, int argc, char** argv);

}  // namespace lhrs

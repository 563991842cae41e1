#pragma once

#include <CLI/CLI.hpp>

#include "common/base/keyring.h"
#include "common/base/units.h"
#include "common/command/program.h"

// What the command lines of both programs share.
namespace lhrs {

CLI::Option* add_duration(CLI::App& command, const std::string& flag,
                          std::function<void(Duration)> take, const std::string& help);
// A flag whose text the parser checks and may rewrite.
CLI::Option* add_text(CLI::App& command, const std::string& flag,
                      Result<std::string> (*parser)(std::string_view), std::string& value,
                      const std::string& help);
CLI::Option* add_count(CLI::App& command, const std::string& flag, uint32_t& value,
                       const std::string& help);
CLI::Option* add_size(CLI::App& command, const std::string& flag, std::optional<uint64_t>& value,
                      const std::string& help);
void add_tls(CLI::App& command, Tls& tls);

// Flags that are left out leave their fields at zero. A value that no volume could have is refused.
void add_settings(CLI::App& command, pb::Settings& settings);

// The exit code, if the program has nothing more to do: after --help, or wrong usage.
std::optional<int> parse_command_line(CLI::App& program, int argc, char** argv);

}  // namespace lhrs

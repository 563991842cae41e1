#pragma once

#include "common/base/result.h"
#include "common/runtime/real/posix.h"

namespace CLI {
class App;
}

namespace lhrs {

// Gives a command, after its flags were parsed, the values of a TOML file. Each key is a flag
// without its dashes, and a flag that was given wins. Paths count from the file's folder.
Status apply_settings(CLI::App& command, std::string_view toml, const Path& file);

}  // namespace lhrs

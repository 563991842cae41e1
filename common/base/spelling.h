#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "common/base/result.h"

namespace lhrs {

// The name that the fewest edits lead to. There must be one.
std::string nearest_name(std::string_view word, const std::vector<std::string>& names);

// The word's place among the names. Otherwise the error offers the nearest, as a `kind` such as
// "a code".
Result<size_t> choose_name(std::string_view word, const std::vector<std::string>& names,
                           std::string_view kind);

}  // namespace lhrs

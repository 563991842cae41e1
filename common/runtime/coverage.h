#pragma once

#include <cstdint>
#include <map>
#include <string_view>

namespace lhrs {

// Counts how often a rare path ran, so that tests can demand that it did. Names are literals.
inline std::map<std::string_view, uint64_t>& path_counts() {
  static std::map<std::string_view, uint64_t> counts;
  return counts;
}

inline void reached(std::string_view path) { ++path_counts()[path]; }

}  // namespace lhrs

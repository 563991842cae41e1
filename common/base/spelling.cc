#include "common/base/spelling.h"

#include <fmt/format.h>

#include <algorithm>
#include <numeric>
#include <utility>

#include "common/base/units.h"

namespace lhrs {
namespace {

size_t edits_between(std::string_view word, std::string_view name) {
  std::vector<size_t> edits(name.size() + 1);
  std::iota(edits.begin(), edits.end(), 0);
  for (const unsigned char letter : word) {
    size_t diagonal = edits[0]++;
    for (size_t i = 1; i < edits.size(); ++i) {
      const size_t replaced = diagonal + (std::tolower(letter) == name[i - 1] ? 0 : 1);
      diagonal = std::exchange(edits[i], std::min({replaced, edits[i] + 1, edits[i - 1] + 1}));
    }
  }
  return edits.back();
}

}  // namespace

std::string nearest_name(std::string_view word, const std::vector<std::string>& names) {
  constexpr size_t kLongestWord = 64;
  return std::ranges::min(names, {}, [word](const std::string& name) {
    return edits_between(word.substr(0, kLongestWord), name);
  });
}

Result<size_t> choose_name(std::string_view word, const std::vector<std::string>& names,
                           std::string_view kind) {
  const auto found = std::ranges::find(names, word);
  if (found != names.end()) return static_cast<size_t>(found - names.begin());
  return invalid(
      fmt::format("{} is not {}; the nearest is {}", quote(word), kind, nearest_name(word, names)));
}

}  // namespace lhrs

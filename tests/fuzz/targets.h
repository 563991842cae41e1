#pragma once

#include <map>
#include <string>
#include <string_view>
#include <vector>

namespace lhrs::fuzz {

using Corpus = std::vector<std::string>;

// `run` must survive any input, and ends the process if a property does not hold. It returns
// whether the input was taken for good, so that a corpus can be shown to reach beyond the first
// check.
struct Target {
  bool (*run)(std::string_view input);
  Corpus (*corpus)();
};

Target frames_target();
Target requests_target();
Target disk_target();
Target text_target();
Target stream_target();

inline std::map<std::string, Target> all_targets() {
  return {{"frames", frames_target()},
          {"requests", requests_target()},
          {"disk", disk_target()},
          {"stream", stream_target()},
          {"text", text_target()}};
}

// Takes up to `width` bytes off the front, as a number.
inline uint64_t take_number(std::string_view& input, size_t width = 1) {
  uint64_t number = 0;
  for (; width > 0 && !input.empty(); --width, input.remove_prefix(1))
    number = number << 8 | static_cast<uint8_t>(input.front());
  return number;
}

}  // namespace lhrs::fuzz

#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "common/runtime/runtime.h"

namespace lhrs::sim {

using Value = std::optional<std::string>;

// One call on one record.
struct Event {
  // Changes the value as the call did; false if the call's answer does not fit that value.
  std::function<bool(Value&)> apply;
  Time start;
  Time end = kNever;  // if it stays so, the call may take effect at any later time, or never
  bool durable = false;
  // In place of a call: the record may go back to any value since the last durable call.
  bool power_cut = false;
  std::string label;
  bool only_looks = false;
};

// Whether the calls can be put in one order that keeps their times and explains their answers.
bool is_linearizable(const std::vector<Event>& history);

}  // namespace lhrs::sim
